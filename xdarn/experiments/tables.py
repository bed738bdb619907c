"""TOML tables as the objects they describe. A key is the Python argument of the same name."""

from __future__ import annotations

import dataclasses
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.climatology.archive import archive_climatology
from xdarn.climatology.model_run import model_climatology
from xdarn.errors import InputError, suggest
from xdarn.experiments.twin import Twin
from xdarn.filters.base import Filter
from xdarn.filters.catalogue import FILTERS
from xdarn.io.ensemble import open_ensemble
from xdarn.models.base import SteppedModel
from xdarn.models.catalogue import MODELS
from xdarn.models.external import ExternalModel
from xdarn.operators.catalogue import OPERATORS
from xdarn.settings.declaration import declared

_MODELS = {**MODELS, "external": ExternalModel}
#: The settings whose value is a table, and the classes that its `name` chooses from.
KINDS: dict[str, Mapping[str, Any]] = {
    "filter": FILTERS,
    "operator": OPERATORS,
    "model": _MODELS,
    "truth_model": _MODELS,
    **{
        name: field.metadata["kind"].classes
        for owner in (Twin, Filter)
        for name, field in declared(owner).items()
        if field.metadata["kind"].classes
    },
}


def is_table(path: str) -> bool:
    """Whether the setting at a dotted path is among `KINDS`. The `step` of a model is its time step."""
    owner, _, key = path.rpartition(".")
    return key in KINDS and not owner.endswith("model")


def arguments(function: Callable[..., Any], without: Iterable[str] = ()) -> list[str]:
    """The names that `function` takes."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in without]


def checked(table: Any, known: Iterable[str], where: str, required: Iterable[str] = ()) -> dict[str, Any]:
    """A copy of `table`, which has only `known` keys and all the `required` ones."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, not {table!r}")
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"{where} has no key {key!r}; {suggest(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"{where} needs {key!r}")
    return dict(table)


@contextmanager
def under(where: str) -> Iterator[None]:
    """Name the table in a refusal of its values."""
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith("[") else InputError(f"{where} {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{where} has a value of the wrong type ({error})") from error


class Tables:
    """Builds objects from the tables of one file, whose paths are relative to its `folder`."""

    def __init__(self, document: dict[str, Any], folder: Path) -> None:
        self.document, self.folder = document, folder

    def path(self, value: Any, where: str) -> Any:
        """A path, or a list of them."""
        if isinstance(value, list):
            return [self.path(item, where) for item in value]
        if not isinstance(value, str):
            raise InputError(f"{where} must be a path in quotes, not {value!r}")
        return str(self.folder / os.path.expanduser(value))

    def files(self, name: str, known: Iterable[str]) -> tuple[Any, dict[str, Any]]:
        """The `path` of a table that names files, and its other keys."""
        table = checked(self.document[name], ["path", *known], f"[{name}]", ["path"])
        if "grid" in table:
            table["grid"] = self.path(table["grid"], f"[{name}] grid")
        return self.path(table.pop("path"), f"[{name}] path"), table

    def check(self, key: str, value: Any, where: str) -> type | None:
        """The class that the setting `key` describes, if any, once its keys are known to be right."""
        if not is_table(where) or (key == "inflation" and not isinstance(value, dict | str)):
            return None
        kinds, table = KINDS[key], {"name": value} if isinstance(value, str) else value
        if not isinstance(table, dict):
            raise InputError(f"[{where}] must be a table, not {value!r}")
        name = table.get("name", key)
        if name == "none" and key in ("inflation", "nudging"):
            return type(None)
        if not isinstance(name, str) or name not in kinds:
            problem = f"has no kind named {name!r}" if "name" in table else "needs a name"
            raise InputError(f"[{where}] {problem}; {suggest(table.get('name', ''), kinds)}")
        fields = dataclasses.fields(kinds[name])
        needed = (f.name for f in fields if f.default is dataclasses.MISSING and f.name != "climatology")
        checked(table, ["name", *(f.name for f in fields)], f"[{where}]", needed)
        for inner, item in table.items():
            self.check(inner, item, f"{where}.{inner}")
        return kinds[name]

    def build(self, key: str, value: Any, where: str) -> Any:
        """The value of the setting `key`."""
        if key == "climatology":
            return self._climatology_for(value, where)
        kind = self.check(key, value, where)
        if kind is None or kind is type(None):
            return value if kind is None else None
        table = {k: v for k, v in value.items() if k != "name"} if isinstance(value, dict) else {}
        if any(
            f.name == "climatology" and f.default is dataclasses.MISSING for f in dataclasses.fields(kind)
        ):
            table.setdefault("climatology", True)
        with under(f"[{where}]"):
            table = {inner: self.build(inner, item, f"{where}.{inner}") for inner, item in table.items()}
            return kind(**(self._located(table) if kind is ExternalModel else table))

    def _located(self, table: dict[str, Any]) -> dict[str, Any]:
        """An external model's settings, with its paths taken from the file's folder."""
        command = table["command"]
        if isinstance(command, list) and command and isinstance(command[0], str):
            program = command[0].replace("{python}", sys.executable)
            command = [
                os.path.abspath(self.folder / program) if os.path.dirname(program) else program,
                *command[1:],
            ]
        paths = {"files": table.get("files", []), "folder": table.get("folder", ExternalModel.folder)}
        return table | {"command": command} | {key: self.path(value, key) for key, value in paths.items()}

    def _climatology_for(self, value: Any, where: str) -> xr.Dataset | None:
        if isinstance(value, bool):
            if value and "climatology" not in self.document:
                raise InputError(
                    f"[{where.rpartition('.')[0]}] needs a climatology; add a [climatology] table"
                )
            return self.climatology if value else None
        return open_ensemble(self.path(value, where))

    def check_climatology(self) -> None:
        """Refuse a misspelt key of [climatology], before it is computed."""
        table = self.document.get("climatology", {})
        of_files, of_model = arguments(open_ensemble, ["source"]), arguments(model_climatology, ["model"])
        checked(table, ["path", *of_files, *of_model], "[climatology]")
        checked(
            table, ["path", "members", *of_files] if "path" in table else ["path", *of_model], "[climatology]"
        )

    @cached_property
    def climatology(self) -> xr.Dataset:
        """From the files that [climatology] names, or else from a free run of [model]."""
        table = self.document["climatology"]
        with under("[climatology]"):
            if "path" in table:
                path, options = self.files("climatology", table)
                return (archive_climatology if "members" in options else open_ensemble)(path, **options)
            model = self.build("model", self.document["model"], "model")
            if not isinstance(model, SteppedModel):
                raise InputError("needs a path, since the model is not built in")
            return model_climatology(model, **table)
