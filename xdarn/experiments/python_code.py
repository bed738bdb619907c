"""The user's own Python code, which a TOML file names as "model.py:advance" or "package.module:advance"."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from xdarn.errors import InputError, suggest


@dataclass(frozen=True)
class PythonModel:
    """The keys of a [model] whose name is "python"."""

    #: Names the model, `(ensemble, start, stop) -> ensemble`; or a class or function that makes one.
    function: str
    #: The keywords with which that makes it. A class is called even without them.
    arguments: dict[str, Any] | None = None

    def load(self, folder: Path) -> Any:
        """Return the model. A file is sought from `folder`."""
        found = load_object(self.function, folder)
        if self.arguments is None and not isinstance(found, type):
            return found
        return found(**(self.arguments or {}))


def load_object(reference: Any, folder: Path) -> Any:
    """Return the function or class that `reference` names."""
    source, _, name = str(reference).rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f'names code as "file.py:name" or "module:name", not as {reference!r}')
    try:
        module = _run_file(folder / source) if source.endswith(".py") else _import(source, folder)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot load {source}: {type(error).__name__}: {error}") from error

    functions = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
    if not callable(getattr(module, name, None)):
        raise InputError(f"{source} has no function or class {name!r}; {suggest(name, functions)}")
    return getattr(module, name)


def _import(name: str, folder: Path) -> ModuleType:
    _allow_imports_from(folder)
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    """Run a Python file afresh as a module. It may import the files beside it, as a script can."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    _allow_imports_from(path.parent)
    # The prefix keeps a file such as random.py from replacing the module of that name.
    name = f"_user_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path.resolve())
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    exec(compile(path.read_bytes(), str(path.resolve()), "exec"), vars(module))
    cloudpickle.register_pickle_by_value(module)  # a worker could not import it under that name
    return module


def _allow_imports_from(folder: Path) -> None:
    path = str(folder.resolve())
    if path not in sys.path:
        sys.path.append(path)
