"""A reconstruction described in a TOML file, which is known from other experiments by its [prior] table."""

from __future__ import annotations

from collections.abc import Sequence

import dask
import xarray as xr

from xdarn.analysis.result import Analysis
from xdarn.cycling.run import Run
from xdarn.errors import InputError
from xdarn.experiments.config import Experiment
from xdarn.experiments.tables import argument_names, checked_table, naming_table_in_errors
from xdarn.io.ensemble import open_ensemble
from xdarn.reconstruction.records import READING_OPTIONS, calibrate_records
from xdarn.reconstruction.running import reconstruct
from xdarn.reconstruction.years import YearlyField, target_anomalies, yearly_anomalies

#: The keys of a table whose files are read as yearly anomalies.
_ANOMALY_KEYS = ("anomalies", *argument_names(yearly_anomalies, without=["source"]))
#: The keys, besides `path`, of each table that names files.
_KEYS_BY_TABLE: dict[str, Sequence[str]] = {
    "prior": ("anomalies", *argument_names(open_ensemble, without=["source"]), *_ANOMALY_KEYS),
    "target": _ANOMALY_KEYS,
    "records": (
        *argument_names(calibrate_records, without=["records", "target", "reading"]),
        *READING_OPTIONS,
    ),
}
_TOP_LEVEL_KEYS = ("output", "filter", "climatology", "observations", "reconstruct", *_KEYS_BY_TABLE)
#: The arguments of `reconstruct` that do not come from [reconstruct].
_ARGUMENTS_SET_ELSEWHERE = ("filter", "prior", "observations", "target", "output", "overwrite")


class AnyExperiment(Experiment):
    """An `Experiment` whose `kind` may also be "reconstruction"."""

    def _check(self) -> None:
        document = self.document
        if "prior" not in document:
            super()._check()
            return
        self.kind = "reconstruction"

        required = ["filter", "target"] if "records" in document else ["filter"]
        checked_table(document, _TOP_LEVEL_KEYS, "a reconstruction", required)
        if ("records" in document) == ("observations" in document):
            raise InputError("a reconstruction needs either [records] or [observations]")

        self._tables.check("filter", document["filter"], "filter")
        self._tables.check_climatology()
        for name, keys in _KEYS_BY_TABLE.items():
            if name in document:
                required = ["path", "period"] if name == "records" else ["path"]
                checked_table(document[name], ["path", *keys], f"[{name}]", required)

        keys = argument_names(reconstruct, without=_ARGUMENTS_SET_ELSEWHERE)
        for key, value in checked_table(document.get("reconstruct", {}), keys, "[reconstruct]").items():
            self._tables.check(key, value, f"reconstruct.{key}")

    def run(
        self, output: str | None = None, overwrite: bool = False, workers: int | None = None
    ) -> Run | Analysis | xr.Dataset:
        if self.kind != "reconstruction":
            return super().run(output, overwrite, workers)

        self.output = output or self.output
        try:
            with dask.config.set(num_workers=workers or dask.config.get("num_workers", None)):
                return self._run_reconstruction(overwrite)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def _run_reconstruction(self, overwrite: bool) -> Run:
        prior = self._read_fields("prior")
        target = self._read_fields("target") if "target" in self.document else None

        if "records" in self.document:
            assert target is not None
            path, options = self._tables.path_and_options("records", _KEYS_BY_TABLE["records"])
            with naming_table_in_errors("[records]"):
                observations = calibrate_records(path, target, **options)
        else:
            observations = self._tables.read_observations()

        filter = self._tables.build("filter", self.document["filter"], "filter")
        options = self._build_values("reconstruct")
        return reconstruct(
            filter, prior, observations, target=target, **options, output=self.output, overwrite=overwrite
        )

    def _read_fields(self, name: str) -> xr.Dataset:
        """Read [prior] or [target]: as yearly anomalies if the table asks for them, or else as it stands."""
        path, options = self._tables.path_and_options(name, _KEYS_BY_TABLE[name])
        implies_anomalies = "season" in options or "reference" in options
        as_anomalies = options.pop("anomalies", implies_anomalies)
        if as_anomalies and name == "target" and "records" in self.document:
            options.setdefault("reference", self.document["records"]["period"])

        with naming_table_in_errors(f"[{name}]"):
            if as_anomalies:
                checked_table(options, _ANOMALY_KEYS, "with anomalies")
                if name == "target":
                    return target_anomalies(path, **options)
                return yearly_anomalies(path, **options)

            if name == "target":
                checked_table(options, ["variables", "season"], "without anomalies")
                return YearlyField.open_target(path, **options).dataset
            checked_table(options, argument_names(open_ensemble), "without anomalies")
            return open_ensemble(path, **options)
