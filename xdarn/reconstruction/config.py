"""A reconstruction in a TOML file: the kind that has a [prior] table."""

from __future__ import annotations

from typing import Any

import dask
import xarray as xr

from xdarn.analysis.result import Analysis
from xdarn.cycling.run import Run
from xdarn.errors import InputError
from xdarn.experiments.config import Experiment
from xdarn.experiments.tables import arguments, checked, under
from xdarn.io.ensemble import open_ensemble
from xdarn.io.observations import prepare
from xdarn.reconstruction.records import calibrate_records
from xdarn.reconstruction.running import reconstruct
from xdarn.reconstruction.years import Yearly, target_anomalies, yearly_anomalies

_OF_YEARS = ("anomalies", *arguments(yearly_anomalies, ["source"]))
_TAKEN = ("filter", "prior", "observations", "target", "output", "overwrite")
_KEYS = {
    "prior": ("anomalies", *arguments(open_ensemble, ["source"]), *_OF_YEARS),
    "target": _OF_YEARS,
    "records": arguments(calibrate_records, ["records", "target"]),
}


class AnyExperiment(Experiment):
    """An `Experiment`, which may also be a reconstruction."""

    def _check(self) -> None:
        document = self.document
        if "prior" not in document:
            super()._check()
            return
        self.kind = "reconstruction"
        known = ("output", "filter", "climatology", "observations", "reconstruct", *_KEYS)
        checked(document, known, "a reconstruction", ["filter", *["target"] * ("records" in document)])
        if ("records" in document) == ("observations" in document):
            raise InputError("a reconstruction needs either [records] or [observations]")
        self._tables.check("filter", document["filter"], "filter")
        self._tables.check_climatology()
        for name in document.keys() & _KEYS:
            checked(
                document[name],
                ["path", *_KEYS[name]],
                f"[{name}]",
                ["path", *["period"] * (name == "records")],
            )
        given = checked(document.get("reconstruct", {}), arguments(reconstruct, _TAKEN), "[reconstruct]")
        for key, value in given.items():
            self._tables.check(key, value, f"reconstruct.{key}")

    def run(
        self, output: str | None = None, overwrite: bool = False, workers: int | None = None
    ) -> Run | Analysis | xr.Dataset:
        if self.kind != "reconstruction":
            return super().run(output, overwrite, workers)
        self.output = output or self.output
        try:
            with dask.config.set(num_workers=workers or dask.config.get("num_workers", None)):
                return reconstruct(**self._arguments(), output=self.output, overwrite=overwrite)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def _arguments(self) -> dict[str, Any]:
        document, tables = self.document, self._tables
        given: dict[str, Any] = {
            name: self._gridded(name) for name in ("prior", "target") if name in document
        }
        name = "records" if "records" in document else "observations"
        path, options = tables.files(name, document[name] if isinstance(document[name], dict) else ())
        with under(f"[{name}]"):
            read = (
                calibrate_records(path, given["target"], **options)
                if name == "records"
                else prepare(path, **options)
            )
        filter = tables.build("filter", document["filter"], "filter")
        for key, value in document.get("reconstruct", {}).items():
            given[key] = tables.build(key, value, f"reconstruct.{key}")
        return {"filter": filter, "observations": read, **given}

    def _gridded(self, name: str) -> Any:
        """Yearly anomalies if the table asks for them; else an ensemble, or a target as it stands."""
        path, options = self._tables.files(name, _KEYS[name])
        anomalies = options.pop("anomalies", bool(options.keys() & {"season", "reference"}))
        if anomalies and name == "target" and "records" in self.document:
            options.setdefault("reference", self.document["records"]["period"])
        with under(f"[{name}]"):
            if anomalies:
                read: Any = target_anomalies if name == "target" else yearly_anomalies
                return read(path, **checked(options, _OF_YEARS, "with anomalies"))
            if name == "target":
                return Yearly.target(
                    path, **checked(options, ["variables", "season"], "without anomalies")
                ).dataset
            return open_ensemble(path, **checked(options, arguments(open_ensemble), "without anomalies"))
