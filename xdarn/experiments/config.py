"""An experiment in one TOML file: a twin, a sweep, a cycle on files, or a calibration.

This file tells which of those a document is, checks its keys, and calls the function that runs it. Turning a
table into a filter, a model and so on is the job of `tables.py`.
"""

from __future__ import annotations

import dataclasses
import os
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.analysis.result import Analysis
from xdarn.cycling.cycle import cycle
from xdarn.cycling.run import Run
from xdarn.errors import InputError
from xdarn.experiments.calibration import check_calibration, run_calibration
from xdarn.experiments.sweeping import sweep
from xdarn.experiments.tables import (
    Tables,
    argument_names,
    checked_table,
    describes_object,
    naming_table_in_errors,
)
from xdarn.experiments.twin import Twin
from xdarn.filters.base import Filter
from xdarn.io.ensemble import open_ensemble, open_state
from xdarn.models.external import ExternalModel
from xdarn.noise.declaration import noise_by_variable
from xdarn.noise.perturbation import perturb

#: The arguments of `Twin` that have top-level tables of their own. The rest go under [twin].
_OBJECT_TABLES = ("filter", "model", "truth_model", "network")
_TWIN_FIELDS = [field.name for field in dataclasses.fields(Twin)]
#: The top-level keys that are passed to `Twin.run`.
_TWIN_RUN_KEYS = ("seed", "keep_ensembles", "checkpoint_seconds")
#: The arguments of `cycle` that do not come from [cycle].
_CYCLE_ARGUMENTS_SET_ELSEWHERE = ("filter", "model", "ensemble", "observations", "output", "overwrite")
#: The keys of [ensemble] that are passed to `perturb`.
_PERTURB_KEYS = ("noise", "members", "seed")

_COMMON_KEYS = ("output", "filter", "model", "climatology")
_TWIN_AND_SWEEP_KEYS = (*_COMMON_KEYS, "twin", "truth_model", "network")
#: The top-level keys that each kind of experiment may have.
_KEYS_BY_KIND = {
    "cycle on files": (*_COMMON_KEYS, "ensemble", "observations", "cycle"),
    "sweep": (*_TWIN_AND_SWEEP_KEYS, "over", "seeds", "workers"),
    "twin": (*_TWIN_AND_SWEEP_KEYS, *_TWIN_RUN_KEYS),
}


class Experiment:
    """The experiment that a TOML file describes. Its keys are all checked when it is read.

    Attributes
    ----------
    document
        The file's contents.
    kind
        "twin", "sweep", "cycle on files" or "calibration".
    output
        The output folder: by default the file's name with "-out", beside the file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.document = _read_toml(path)
        self.kind = _kind_of(self.document)
        self._tables = Tables(self.document, self.path.parent)
        try:
            if self.kind == "calibration":
                check_calibration(self._tables)
            else:
                self._check()
            output = self.document.get("output", f"{self.path.stem}-out")
            if not isinstance(output, str):
                raise InputError("output must be a path in quotes")
            self.output = self._tables.path(output, "output")
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _check(self) -> None:
        """Refuse an unknown, misplaced or missing key, before anything is computed."""
        document = self.document
        # First against the keys of all kinds, so that a misspelling is not blamed on the kind.
        keys_of_any_kind = dict.fromkeys(key for keys in _KEYS_BY_KIND.values() for key in keys)
        checked_table(document, keys_of_any_kind, "the top level")
        required = ["filter", "model"]
        if self.kind == "cycle on files":
            required += ["ensemble", "observations"]
        checked_table(document, _KEYS_BY_KIND[self.kind], f"a {self.kind}", required)

        for key in _OBJECT_TABLES:
            if key in document:
                self._tables.check(key, document[key], key)
        self._tables.check_climatology()

        twin_keys = [name for name in _TWIN_FIELDS if name not in _OBJECT_TABLES]
        twin_table = checked_table(document.get("twin", {}), twin_keys, "[twin]")
        cycle_keys = argument_names(cycle, without=_CYCLE_ARGUMENTS_SET_ELSEWHERE)
        cycle_table = checked_table(document.get("cycle", {}), cycle_keys, "[cycle]")
        for table_name, table in (("twin", twin_table), ("cycle", cycle_table)):
            for key in ("step", "operator"):
                if key in table:
                    self._tables.check(key, table[key], f"{table_name}.{key}")

        with naming_table_in_errors("[cycle]"):
            noise_by_variable(cycle_table.get("noise", {}))
        for table in (document, cycle_table):
            if not isinstance(table.get("keep_ensembles", False), bool):
                raise InputError("keep_ensembles must be true or false")

    def run(
        self, output: str | None = None, overwrite: bool = False, workers: int | None = None
    ) -> Run | Analysis | xr.Dataset:
        """Carry out the experiment, or resume it. `output` and `workers` override those in the file."""
        self.output = output or self.output
        try:
            if self.kind == "calibration":
                return run_calibration(self._tables, self.output, overwrite, workers)
            if self.kind == "cycle on files":
                return self._run_cycle(overwrite, workers)
            if self.kind == "twin":
                return self._run_twin(overwrite)
            return self._run_sweep(overwrite, workers)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def _run_cycle(self, overwrite: bool, workers: int | None) -> Run:
        tables = self._tables
        filter = tables.build("filter", self.document["filter"], "filter")
        model = tables.build("model", self.document["model"], "model")
        if workers and isinstance(model, ExternalModel):
            model = dataclasses.replace(model, workers=workers)

        options = self._build_values("cycle")
        ensemble = self._initial_ensemble(filter, options.get("noise"))
        observations = tables.read_observations()
        return cycle(
            filter, model, ensemble, observations, **options, output=self.output, overwrite=overwrite
        )

    def _initial_ensemble(self, filter: Filter, noise_of_cycle: Any) -> xr.Dataset:
        """Return the ensemble that [ensemble] names or, with `members` or `noise` there, makes of a state."""
        known = [*argument_names(open_ensemble, without=["source", "single"]), *_PERTURB_KEYS]
        path, open_options = self._tables.path_and_options("ensemble", known)
        perturb_options = {key: open_options.pop(key) for key in _PERTURB_KEYS if key in open_options}

        with naming_table_in_errors("[ensemble]"):
            if perturb_options:
                if perturb_options.setdefault("noise", noise_of_cycle) is None:
                    raise InputError("needs `noise`, or the `noise` of [cycle], to make its members")
                return perturb(open_state(path, **open_options), **perturb_options)
            if filter._fewest_members == 1:  # such as EnOI, which may cycle a single state
                return open_state(path, **open_options)
            return open_ensemble(path, **open_options)

    def _run_twin(self, overwrite: bool) -> Run:
        options = {key: self.document[key] for key in _TWIN_RUN_KEYS if key in self.document}
        return self._build_twin().run(**options, output=self.output, overwrite=overwrite)

    def _run_sweep(self, overwrite: bool, workers: int | None) -> xr.Dataset:
        over = self._build_over()
        return sweep(
            self._build_twin(),
            over,
            self.document.get("seeds", 1),
            output=self.output,
            overwrite=overwrite,
            workers=workers or self.document.get("workers"),
        )

    def _build_values(self, table_name: str) -> dict[str, Any]:
        """Return the keys of an optional table, with the Python values that they describe."""
        table = self.document.get(table_name, {})
        return {key: self._tables.build(key, value, f"{table_name}.{key}") for key, value in table.items()}

    def _build_twin(self) -> Twin:
        objects = {
            key: self._tables.build(key, self.document[key], key)
            for key in _OBJECT_TABLES
            if key in self.document
        }
        settings = self._build_values("twin")
        with naming_table_in_errors("[twin]"):
            return Twin(**objects, **settings)

    def _build_over(self) -> dict[str, Any]:
        """Return the argument `over` of `sweep`.

        Each key of [over] has one of three forms::

            network.error_std = [0.5, 1.0]                      # a list of values
            filter.local = { name = "letkf", radius = 4 }       # one labelled value of a setting
            case.biased = { model.forcing = 6, members = 5 }    # one case, which changes several settings
        """
        table = self.document.get("over", {})
        if not isinstance(table, dict):
            raise InputError(f"[over] must be a table of settings and their values, not {table!r}")

        over: dict[str, Any] = {}
        for key, values in _dotted_items(table, is_leaf=_holds_labelled_entries):
            if isinstance(values, list):
                over[key] = [self._build_swept_value(key, value) for value in values]
            elif not isinstance(values, dict):
                raise InputError(f"[over] {key} must be a list of values to sweep, not {values!r}")
            elif key.partition(".")[0] in _TWIN_FIELDS:
                over[key] = {label: self._build_swept_value(key, value) for label, value in values.items()}
            else:
                over[key] = {label: self._build_case(key, case) for label, case in values.items()}
        return over

    def _build_case(self, key: str, case: Any) -> dict[str, Any]:
        """Return the new values, by dotted path, of one case along the dimension `key`."""
        if not isinstance(case, dict):
            # Then `key` was meant as a setting, which it is not. This raises the error for a misspelt key.
            checked_table({key.partition(".")[0]: case}, _TWIN_FIELDS, "[over]")
        items = _dotted_items(case, is_leaf=_is_single_value)
        return {path: self._build_swept_value(path, value) for path, value in items}

    def _build_swept_value(self, path: str, value: Any) -> Any:
        _, _, key = path.rpartition(".")
        return self._tables.build(key, value, f"over.{path}")


def _read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not in UTF-8, as TOML must be; save it in that encoding") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _kind_of(document: dict[str, Any]) -> str:
    """Return the kind of experiment, which its top-level keys show."""
    if "smoother" in document:
        return "calibration"
    if document.keys() & {"ensemble", "observations", "cycle"}:
        return "cycle on files"
    if document.keys() & {"over", "seeds"}:
        return "sweep"
    return "twin"


def _dotted_items(
    table: dict[str, Any], is_leaf: Callable[[str, dict[str, Any]], bool], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yield the dotted keys and their values, since TOML reads `filter.radius = ...` as nested tables.

    A nested table for which `is_leaf(path, table)` holds is a value itself, and is not taken apart.
    """
    for key, value in table.items():
        path = prefix + key
        if isinstance(value, dict) and not is_leaf(path, value):
            yield from _dotted_items(value, is_leaf, f"{path}.")
        else:
            yield path, value


def _is_single_value(path: str, table: dict[str, Any]) -> bool:
    """Return whether a table within a case is the value of the setting `path`, and not deeper settings."""
    return "name" in table or not describes_object(path)


def _holds_labelled_entries(path: str, table: dict[str, Any]) -> bool:
    """Return whether a table under [over] holds the labelled entries of a dimension, not deeper settings."""
    if not describes_object(path):
        return True
    return all(isinstance(entry, dict) and "name" in entry for entry in table.values())
