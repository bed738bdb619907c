"""An experiment in one TOML file: a twin, a sweep, a cycle on files, or a calibration."""

from __future__ import annotations

import dataclasses
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.analysis.result import Analysis
from xdarn.cycling.cycle import cycle
from xdarn.cycling.run import Run
from xdarn.errors import InputError
from xdarn.experiments import calibration
from xdarn.experiments.sweeping import sweep
from xdarn.experiments.tables import Tables, arguments, checked, is_table, under
from xdarn.experiments.twin import Twin
from xdarn.io.ensemble import open_ensemble, open_state
from xdarn.io.observations import prepare

_OBJECTS = ("filter", "model", "truth_model", "network")
_SHARED = ("output", "filter", "model", "climatology")
_OF_TWINS = (*_SHARED, "twin", "truth_model", "network")
_RUN_OPTIONS = ("keep_ensembles", "checkpoint_seconds")
_KEYS = {
    "cycle on files": (*_SHARED, "ensemble", "observations", "cycle"),
    "sweep": (*_OF_TWINS, "over", "seeds", "workers"),
    "twin": (*_OF_TWINS, "seed", *_RUN_OPTIONS),
}
_TWIN_FIELDS = [field.name for field in dataclasses.fields(Twin)]


class Experiment:
    """The experiment that a TOML file describes. Its keys are all checked when it is read."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        try:
            self.document = document = tomllib.loads(self.path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        except UnicodeDecodeError as error:
            raise InputError(f"{path} is not in UTF-8, as TOML must be; save it in that encoding") from error
        except ValueError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from error
        self._tables = Tables(document, self.path.parent)
        on_files = document.keys() & {"ensemble", "observations", "cycle"}
        self.kind = (
            "cycle on files" if on_files else "sweep" if document.keys() & {"over", "seeds"} else "twin"
        )
        try:
            if "smoother" in document:
                self.kind = "calibration"
                calibration.check(self._tables)
            else:
                self._check()
            if not isinstance(document.get("output", ""), str):
                raise InputError("output must be a path in quotes")
            self.output = self._tables.path(document.get("output", f"{self.path.stem}-out"), "output")
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _check(self) -> None:
        document = self.document
        checked(document, dict.fromkeys(key for keys in _KEYS.values() for key in keys), "the top level")
        needed = ["filter", "model", *(["ensemble", "observations"] if self.kind == "cycle on files" else [])]
        checked(document, _KEYS[self.kind], f"a {self.kind}", needed)
        for key in document.keys() & set(_OBJECTS):
            self._tables.check(key, document[key], key)
        self._tables.check_climatology()
        checked(document.get("twin", {}), (name for name in _TWIN_FIELDS if name not in _OBJECTS), "[twin]")
        taken = ("filter", "model", "ensemble", "observations", "output", "overwrite")
        checked(document.get("cycle", {}), arguments(cycle, taken), "[cycle]")
        for where in ("twin", "cycle"):
            for key in document.get(where, {}).keys() & {"step", "operator"}:
                self._tables.check(key, document[where][key], f"{where}.{key}")
        for table in (document, document.get("cycle", {})):
            if not isinstance(table.get("keep_ensembles", False), bool):
                raise InputError("keep_ensembles must be true or false")

    def run(
        self, output: str | None = None, overwrite: bool = False, workers: int | None = None
    ) -> Run | Analysis | xr.Dataset:
        """Carry it out, or resume it."""
        self.output = output or self.output
        document, options = self.document, {"output": self.output, "overwrite": overwrite}
        try:
            if self.kind == "calibration":
                return calibration.calibrate(self._tables, self.output, overwrite, workers)
            if self.kind == "cycle on files":
                filter, model, ensemble, observations = self._cycle_arguments(workers)
                given = {
                    k: self._tables.build(k, v, f"cycle.{k}") for k, v in document.get("cycle", {}).items()
                }
                return cycle(filter, model, ensemble, observations, **given, **options)
            if self.kind == "twin":
                given = {key: document[key] for key in ("seed", *_RUN_OPTIONS) if key in document}
                return self._twin().run(**given, **options)
            over, workers = self._over(), workers or document.get("workers")
            return sweep(self._twin(), over, document.get("seeds", 1), workers=workers, **options)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def _cycle_arguments(self, workers: int | None) -> tuple[Any, ...]:
        tables = self._tables
        filter, model = (tables.build(key, self.document[key], key) for key in ("filter", "model"))
        if workers and hasattr(model, "workers"):
            model = dataclasses.replace(model, workers=workers)
        path, options = tables.files("ensemble", arguments(open_ensemble, ["source", "single"]))
        with under("[ensemble]"):
            ensemble = (open_state if filter._fewest_members == 1 else open_ensemble)(path, **options)
        given = self.document["observations"]
        path, options = tables.files("observations", given if isinstance(given, dict) else ())
        with under("[observations]"):
            return filter, model, ensemble, prepare(path, **options)

    def _twin(self) -> Twin:
        given = {key: self.document[key] for key in _OBJECTS if key in self.document}
        settings = {key: self._tables.build(key, value, key) for key, value in given.items()}
        for key, value in self.document.get("twin", {}).items():
            settings[key] = self._tables.build(key, value, f"twin.{key}")
        with under("[twin]"):
            return Twin(**settings)

    def _over(self) -> dict[str, Any]:
        table = self.document.get("over", {})
        if not isinstance(table, dict):
            raise InputError(f"[over] must be a table of settings and their values, not {table!r}")
        over: dict[str, Any] = {}
        for key, values in _dotted(table, _is_axis):
            if isinstance(values, list):
                over[key] = [self._value(key, value) for value in values]
            elif not isinstance(values, dict):
                raise InputError(f"[over] {key} must be a list of values to sweep, not {values!r}")
            elif key.partition(".")[0] in _TWIN_FIELDS:
                over[key] = {label: self._value(key, value) for label, value in values.items()}
            else:
                over[key] = {label: self._case(f"{key}.{label}", case) for label, case in values.items()}
        return over

    def _case(self, where: str, case: Any) -> dict[str, Any]:
        if not isinstance(case, dict):
            checked({where.partition(".")[0]: case}, _TWIN_FIELDS, "[over]")
        return {path: self._value(path, value) for path, value in _dotted(case, _is_value)}

    def _value(self, path: str, value: Any) -> Any:
        return self._tables.build(path.rpartition(".")[2], value, f"over.{path}")


def _dotted(table: dict[str, Any], is_leaf: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `filter.radius = ...` as nested tables; this gives back the dotted keys."""
    for key, value in table.items():
        if isinstance(value, dict) and not is_leaf(prefix + key, value):
            yield from _dotted(value, is_leaf, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_value(path: str, table: dict[str, Any]) -> bool:
    return "name" in table or not is_table(path)


def _is_axis(path: str, table: dict[str, Any]) -> bool:
    """Whether a table under [over] holds labelled entries, rather than deeper settings."""
    return not is_table(path) or all(isinstance(entry, dict) and "name" in entry for entry in table.values())
