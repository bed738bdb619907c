"""Turning the tables of a TOML file into the objects that they describe: filters, models, operators.

The `name` in a table chooses the class, and every other key is the Python argument of the same name. A bare
name stands for a table with only that. `where` is always the place in the file, as messages show it.
"""

from __future__ import annotations

import dataclasses
import glob
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from types import NoneType
from typing import Any

import xarray as xr

from xdarn.climatology.archive import archive_climatology
from xdarn.climatology.model_run import model_climatology
from xdarn.cycling.iau import IAU
from xdarn.errors import InputError, suggest
from xdarn.experiments.python_code import PythonModel, load_object
from xdarn.experiments.twin import Twin
from xdarn.filters.base import Filter
from xdarn.filters.catalogue import FILTERS
from xdarn.io.ensemble import open_ensemble
from xdarn.io.observations import open_and_reduce
from xdarn.models.base import SteppedModel
from xdarn.models.catalogue import MODELS
from xdarn.models.external import ExternalModel
from xdarn.operators.catalogue import OPERATORS
from xdarn.settings.declaration import declared_settings


def _classes_by_setting() -> dict[str, Mapping[str, Any]]:
    """Return, for each setting whose value is an object, the classes that its `name` chooses from."""
    models = {**MODELS, "external": ExternalModel, "python": PythonModel}
    classes: dict[str, Mapping[str, Any]] = {
        "filter": FILTERS,
        "operator": OPERATORS,
        "model": models,
        "truth_model": models,
    }
    # Settings such as `network`, `step`, `inflation` and `nudging` declare their own classes.
    for owner in (Twin, Filter):
        for name, field in declared_settings(owner).items():
            if field.metadata["kind"].classes:
                classes[name] = field.metadata["kind"].classes
    return classes


_CLASSES_BY_SETTING = _classes_by_setting()


def describes_object(path: str) -> bool:
    """Return whether the setting at a dotted path is an object. The `step` of a model is just a number."""
    owner, _, key = path.rpartition(".")
    return key in _CLASSES_BY_SETTING and not owner.endswith("model")


def argument_names(function: Callable[..., Any], without: Iterable[str] = ()) -> list[str]:
    """Return the names of the arguments that `function` takes, except those in `without`."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD and name not in without
    ]


def checked_table(
    table: Any, known: Iterable[str], where: str, required: Iterable[str] = ()
) -> dict[str, Any]:
    """Return a copy of `table`, after checking that it has only `known` keys, and all the `required` ones."""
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
def naming_table_in_errors(where: str) -> Iterator[None]:
    """Put the name of a table, such as "[filter]", before any error that its values cause in the block."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("["):  # it names a table already, which is nearer the cause
            raise error from None
        raise InputError(f"{where} {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{where} has a value of the wrong type ({error})") from error


def _required_arguments(cls: Any) -> list[str]:
    """Return the fields of a dataclass that have no default."""
    return [field.name for field in dataclasses.fields(cls) if field.default is dataclasses.MISSING]


class Tables:
    """Builds objects from the tables of one TOML `document`, whose paths are relative to `folder`."""

    def __init__(self, document: dict[str, Any], folder: Path) -> None:
        self.document = document
        self.folder = folder

    def path(self, value: Any, where: str) -> Any:
        """Return a path in the document, or a list of them, as seen from the current folder."""
        if isinstance(value, list):
            return [self.path(item, where) for item in value]
        if not isinstance(value, str):
            raise InputError(f"{where} must be a path in quotes, not {value!r}")
        return str(self.folder / os.path.expanduser(value))

    def pattern(self, value: Any, where: str) -> Any:
        """Return `path`, for files that may be given by wildcards. Brackets in the folder's name are none."""
        if isinstance(value, list):
            return [self.pattern(item, where) for item in value]
        path = self.path(value, where)
        if os.path.exists(path) or glob.escape(value) == value:
            return path
        return os.path.join(glob.escape(str(self.folder)), os.path.expanduser(value))

    def path_and_options(self, name: str, known: Iterable[str]) -> tuple[Any, dict[str, Any]]:
        """Return the `path` of the table `name`, and its other keys, which must be among the `known`."""
        options = checked_table(self.document[name], ["path", *known], f"[{name}]", required=["path"])
        if "grid" in options:
            options["grid"] = self.path(options["grid"], f"[{name}] grid")
        if isinstance(options.get("description"), str):
            options["description"] = self.path(options["description"], f"[{name}] description")
        path = self.pattern(options.pop("path"), f"[{name}] path")
        return path, options

    def read_observations(self) -> xr.Dataset:
        """Return the observations that [observations] names. The reader checks that table's keys itself."""
        table = self.document["observations"]
        path, options = self.path_and_options("observations", known=table if isinstance(table, dict) else ())
        with naming_table_in_errors("[observations]"):
            return open_and_reduce(path, **options)

    def check(self, key: str, value: Any, where: str) -> type | None:
        """Check the keys in the `value` of the setting `key`, and return the class that it describes.

        That is None for a plain value, such as a number, and NoneType for the name "none".
        """
        is_inflation_factor = key == "inflation" and not isinstance(value, dict | str)
        if is_inflation_factor or not describes_object(where):
            return None

        table = {"name": value} if isinstance(value, str) else value
        if not isinstance(table, dict):
            raise InputError(f"[{where}] must be a table, not {value!r}")
        name = table.get("name", key)  # [network] needs no name, since its one class is called that
        if name == "none" and key in ("inflation", "nudging"):
            return NoneType

        classes = _CLASSES_BY_SETTING[key]
        if not isinstance(name, str) or name not in classes:
            problem = f"has no kind named {name!r}" if "name" in table else "needs a name"
            raise InputError(f"[{where}] {problem}; {suggest(table.get('name', ''), classes)}")
        cls = classes[name]

        known = ["name", *(field.name for field in dataclasses.fields(cls))]
        # A climatology that is needed comes by default from the table [climatology].
        required = [argument for argument in _required_arguments(cls) if argument != "climatology"]
        checked_table(table, known, f"[{where}]", required)
        for inner_key, inner_value in table.items():
            self.check(inner_key, inner_value, f"{where}.{inner_key}")
        return cls

    def build(self, key: str, value: Any, where: str) -> Any:
        """Return the Python value of the setting `key`, given its `value` in the document."""
        if key == "climatology":
            return self._build_climatology_setting(value, where)
        cls = self.check(key, value, where)
        if cls is None:
            return value
        if cls is NoneType:
            return None

        table = dict(value) if isinstance(value, dict) else {}
        table.pop("name", None)
        if "climatology" in _required_arguments(cls):
            table.setdefault("climatology", True)

        with naming_table_in_errors(f"[{where}]"):
            settings = {name: self.build(name, item, f"{where}.{name}") for name, item in table.items()}
            if cls is ExternalModel:
                settings = self._with_external_paths_resolved(settings)
            if cls is PythonModel:
                return PythonModel(**settings).load(self.folder)
            if cls is IAU and "balance" in settings:
                settings["balance"] = load_object(settings["balance"], self.folder)
            return cls(**settings)

    def _with_external_paths_resolved(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Return an external model's settings with its paths taken from the document's folder.

        In the name of its program, `{python}` stands for the Python that runs xdarn.
        """
        command = settings["command"]
        if isinstance(command, list) and command and isinstance(command[0], str):
            program = command[0].replace("{python}", sys.executable)
            if os.path.dirname(program):  # a bare name is sought on the PATH
                program = os.path.abspath(self.folder / program)
            command = [program, *command[1:]]
        return settings | {
            "command": command,
            "files": self.path(settings.get("files", []), "files"),
            "folder": self.path(settings.get("folder", ExternalModel.folder), "folder"),
        }

    def _build_climatology_setting(self, value: Any, where: str) -> xr.Dataset | None:
        """Return the climatology for `true` (that of the table [climatology]), `false` (none) or a path."""
        if value is False:
            return None
        if value is not True:
            return open_ensemble(self.pattern(value, where))
        if "climatology" not in self.document:
            owner, _, _ = where.rpartition(".")
            raise InputError(f"[{owner}] needs a climatology; add a [climatology] table")
        return self.climatology

    def check_climatology(self) -> None:
        """Refuse a misspelt or misplaced key of [climatology], before the climatology is computed."""
        table = self.document.get("climatology", {})
        file_options = argument_names(open_ensemble, without=["source"])
        model_run_options = argument_names(model_climatology, without=["model"])

        checked_table(table, ["path", *file_options, *model_run_options], "[climatology]")
        if "path" in table:
            checked_table(table, ["path", "members", *file_options], "[climatology]")
        else:
            checked_table(table, ["path", *model_run_options], "[climatology]")

    @cached_property
    def climatology(self) -> xr.Dataset:
        """The climatology from the files that [climatology] names, or else from a free run of [model]."""
        table = self.document["climatology"]
        with naming_table_in_errors("[climatology]"):
            if "path" in table:
                path, options = self.path_and_options("climatology", known=table)
                if "members" in options:  # the files are an archive, which is to be compressed
                    return archive_climatology(path, **options)
                return open_ensemble(path, **options)

            model = self.build("model", self.document["model"], "model")
            if not isinstance(model, SteppedModel):
                raise InputError("needs a path, since the model is not built in")
            return model_climatology(model, **table)
