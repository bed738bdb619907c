"""Finding all that a user's function or object depends on: attributes, code, globals, helpers and files.

A run must not resume with a model that has been edited since. So it records a table of the model's
dependencies, with one "entry" for each thing that has a name: a global, an attribute, a method, a file. A
later difference can then be reported by that name.

An entry's value is a "token". That is the value itself for None or a plain number, and otherwise a digest (a
hash) of its parts, so no text of the user's is stored. The user's own code is followed wherever it leads,
whereas an installed library is known by name and version; see `authorship`.

Entry names and tokens are stored in checkpoints. A change to either would stop earlier runs from resuming.
"""

from __future__ import annotations

import copyreg
import ctypes
import dataclasses
import dis
import functools
import importlib.util
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xdarn.settings.authorship import (
    CORE_PACKAGES,
    is_installed,
    is_user_code,
    is_xdarn_class,
    library_name,
    package_of,
)
from xdarn.settings.digests import data_digest, digest, file_digest

#: How the name of an entry begins for a file that the user lists as part of a model, such as a namelist.
FILE = "the file "
#: How it begins for a file whose path is merely found among the model's values. That may be its log, so a
#: change to it during the run is forgiven.
NAMED_FILE = "the named file "

#: Objects of these packages carry work out or report on it, and differ from one process to the next.
_IGNORED_PACKAGES = {
    *("_io", "_thread", "asyncio", "concurrent", "distributed", "logging", "matplotlib", "os"),
    *("multiprocessing", "queue", "socket", "subprocess", "tempfile", "threading", "tqdm", "weakref"),
}
#: How deeply objects within objects are followed.
_MAX_DEPTH = 60
#: The token of an object that lies deeper than that, or that is met again inside itself.
_NOT_FOLLOWED = "..."

#: For an entry's name and token, the tokens that it had before runs in this process changed it.
_EARLIER_TOKENS: dict[tuple[str, Any], set[Any]] = {}


def dependencies(value: Any) -> dict[str, Any]:
    """Return the token of each thing that a function or object depends on, sorted by name.

    The fields of a dataclass are left out. The caller, `fingerprint.describe`, records those as settings.
    """
    walk = _DependencyWalk()
    if isinstance(value, FunctionType):
        for name, item in closure_values(value).items():
            walk.add_entry(value, name, item)
        walk.entries["its code"] = digest(walk.function_parts(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        walk.add_model_files(value)
        if not is_xdarn_class(type(value)):
            field_names = {field.name for field in dataclasses.fields(value) if field.init}
            for name in field_names:
                walk.add_named_file(getattr(value, name))
            walk.add_instance(value, skip=field_names)
    elif is_user_code(type(value)):
        walk.add_instance(value, skip=set())
    else:
        walk.entries["its state"] = walk.token(value)
    return dict(sorted(walk.entries.items()))


@contextmanager
def noting_self_changes(*values: Any) -> Iterator[None]:
    """Note what the models among some settings change in themselves while they run inside this context.

    A counter or a cache is no edit by the user, so it must not stop the same process from resuming the run.
    """
    watched = [part for value in values for part in _parts_with_dependencies(value)]
    tables_before = [dependencies(part) for part in watched]
    try:
        yield
    finally:
        for part, before in zip(watched, tables_before, strict=True):
            _note_changes(before, dependencies(part))


def _note_changes(before: dict[str, Any], after: dict[str, Any]) -> None:
    for name in before.keys() | after.keys():
        old = before.get(name)
        new = after.get(name)
        if old != new:
            earlier = _EARLIER_TOKENS.setdefault((name, new), set())
            earlier.add(old)
            earlier.update(_EARLIER_TOKENS.get((name, old), ()))  # from the runs before this one


def changed_itself(name: str, old: Any, new: Any) -> bool:
    """Return whether a run under `noting_self_changes` took an entry from one token to the other."""
    return old in _EARLIER_TOKENS.get((name, new), ())


def _parts_with_dependencies(value: Any) -> Iterator[Any]:
    """Yield the functions and objects in a setting to which `describe` gives a table of dependencies."""
    if isinstance(value, MethodType):
        yield value.__self__
        yield value.__func__
    elif isinstance(value, functools.partial):
        for part in (value.func, *value.args, *value.keywords.values()):
            yield from _parts_with_dependencies(part)
    elif dataclasses.is_dataclass(value) and is_xdarn_class(type(value)):
        for field in dataclasses.fields(value):
            yield from _parts_with_dependencies(getattr(value, field.name))
    elif callable(value) or is_user_code(type(value)):
        yield value


def closure_values(function: FunctionType) -> dict[str, Any]:
    """Return the values in a function's closure, by name."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable is not assigned yet
            values[name] = cell.cell_contents
    return values


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of the functions and classes that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested_code(constant)


def _attributes(value: Any) -> dict[str, Any] | None:
    """Return an object's attributes as pickle takes them, so that `__getstate__` can leave some out.

    Cached properties are left out too. Return None if the object's state is not a table of attributes.
    """
    try:
        state = value.__getstate__()
    except Exception:  # a class may refuse to be pickled in any way that it likes
        state = getattr(value, "__dict__", None)
    tables = state if isinstance(state, tuple) else (state,)  # with slots, there are two
    if not all(isinstance(table, dict | None) for table in tables):
        return None

    attributes = {}
    for table in tables:
        for name, item in (table or {}).items():
            if not isinstance(getattr(type(value), str(name), None), functools.cached_property):
                attributes[str(name)] = item
    return attributes


class _DependencyWalk:
    """Turns values into tokens, and gathers as `entries` the named things that it meets on the way.

    The methods named `*_parts` return the list whose digest is a value's token. They may add entries too.
    """

    def __init__(self) -> None:
        self.entries: dict[str, Any] = {}
        #: The (id of owner, name) of everything that has been dealt with.
        self._visited: set[tuple[int, str]] = set()
        #: Each value met and its token, by id. The value is kept alive so that its id is not reused.
        self._tokens: dict[int, tuple[Any, str]] = {}
        self._depth = 0

    # Entries

    def add_entry(self, owner: Any, name: str, value: Any) -> None:
        """Add an entry for a `value` that an object or a namespace, its `owner`, holds under `name`."""
        if (id(owner), name) in self._visited:
            return
        self._visited.add((id(owner), name))
        while name in self.entries:  # another owner has the same name
            name += "'"
        self.entries[name] = None  # reserve the name, since making the token may add other entries
        self.entries[name] = self.token(value)

    def add_instance(self, value: Any, *, skip: set[str]) -> None:
        """Add entries for an object's class, and for each of its attributes but those to `skip`."""
        self.entries["its class"] = self.token(type(value))
        attributes = _attributes(value)
        if attributes is None or isinstance(value, dict | list | functools.partial):
            self.entries["its state"] = self.token(value)  # it holds more than attributes
            return

        self._tokens[id(value)] = value, "itself"  # for an attribute that refers back to the object
        for name in sorted(attributes.keys() - skip):
            self.add_entry(value, name, attributes[name])

    def add_model_files(self, model: Any) -> None:
        """Add entries for the files of a model that lists them, as xdarn's wrappers of other programs do."""
        if not hasattr(model, "_model_files"):
            return
        model_files, named_files = model._model_files()
        for path in model_files:
            self.entries[FILE + path] = file_digest(path)
        for path in named_files:
            self.add_named_file(path)

    def add_named_file(self, value: Any) -> None:
        """Add an entry if `value` is the path of a file. An empty file is a flag, or a log not yet begun."""
        if not isinstance(value, str | os.PathLike):
            return
        path = os.fsdecode(value)
        if path and FILE + path not in self.entries and os.path.isfile(path) and os.path.getsize(path):
            self.entries[NAMED_FILE + path] = file_digest(path)

    def _add_source_file(self, file: str | None) -> None:
        if file and os.path.isfile(file):
            self.entries[FILE + file] = file_digest(file)

    def _add_global(self, namespace: dict[str, Any], name: str, attribute_names: list[str]) -> None:
        """Add an entry for a global that a function reads.

        If it is a module of the user's, add only what the function may take from it: those of the
        `attribute_names` that it has. A core package, such as NumPy, gets no entry.
        """
        value = namespace[name]
        if not isinstance(value, ModuleType):
            self.add_entry(namespace, name, value)
            return
        if not is_user_code(value):
            if package_of(value) not in CORE_PACKAGES:
                self.add_entry(namespace, name, value)
            return

        visit = (id(value), " ".join(["", *attribute_names]))  # the blank keeps it apart from any real name
        if visit in self._visited:
            return
        self._visited.add(visit)
        for attribute in attribute_names:
            if attribute in vars(value) and not attribute.startswith("__"):
                self._add_global(vars(value), attribute, attribute_names)

        file = getattr(value, "__file__", None)
        if file and not str(file).endswith(".py"):  # it is compiled, as by f2py, and has no code to follow
            self._add_source_file(file)

    def _add_import(self, name: str, package: str | None) -> None:
        """Add the source file of a user's module that a function imports, since it may not be loaded yet."""
        full_names = [name]
        if package:  # the import may be relative
            full_names.append(f"{package}.{name}")
        for full_name in full_names:
            with suppress(ImportError, ValueError):
                top_level = importlib.util.find_spec(full_name.partition(".")[0])
                if top_level is None or top_level.name == "xdarn":
                    continue
                if top_level.origin and is_installed(top_level.origin):
                    continue
                self._add_source_file(getattr(importlib.util.find_spec(full_name), "origin", None))

    # Tokens

    def token(self, value: Any) -> Any:
        """Return None or a finite number as it is, and any other value as the digest of its parts."""
        if value is None or type(value) in (bool, int) or (type(value) is float and math.isfinite(value)):
            return value
        if id(value) in self._tokens:
            _, token = self._tokens[id(value)]
            return token
        if self._depth >= _MAX_DEPTH:
            return _NOT_FOLLOWED

        self._tokens[id(value)] = value, _NOT_FOLLOWED
        self._depth += 1
        token = digest([type(value).__name__, *self._parts(value)])
        self._depth -= 1
        self._tokens[id(value)] = value, token
        return token

    def _parts(self, value: Any) -> list[Any]:
        """Return the parts of any value."""
        cls = type(value)
        self.add_named_file(value)
        if is_user_code(cls) and not isinstance(value, type):
            self.token(cls)  # for the entries of its methods

        # Scalars and data
        if isinstance(value, str | bytes | bytearray | int | float | complex | np.generic | np.dtype | range):
            return [value]
        if isinstance(value, np.ndarray) and value.dtype.kind == "O":
            return [value.shape, *map(self.token, value.flat)]
        if isinstance(value, np.ma.MaskedArray):
            return [self.token(value.data), self.token(value.mask)]
        if isinstance(value, np.ndarray) or sparse.issparse(value):
            return [value.dtype.str, data_digest(value)]
        if isinstance(value, xr.Dataset | xr.DataArray):
            attrs = {key: item for key, item in value.attrs.items() if key != "history"}
            return [data_digest(value), self.token(attrs)]
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return [self.token(np.asarray(part)) for part in (value, *getattr(value, "axes", ()))]

        if package_of(cls) in _IGNORED_PACKAGES and not callable(value):
            return []

        # Containers. A mapping is sorted too, since one that was made from a set has no lasting order.
        if isinstance(value, set | frozenset):
            return sorted(str(self.token(item)) for item in value)
        if cls in (list, tuple):
            return [self.token(item) for item in value]
        if isinstance(value, Mapping) and not is_user_code(cls):
            return sorted(str((self.token(key), self.token(item))) for key, item in list(value.items()))

        code_parts = self._code_parts(value)
        return self._object_parts(value) if code_parts is None else code_parts

    def _code_parts(self, value: Any) -> list[Any] | None:
        """Return the parts of a function, class, module or the like; None for anything else."""
        if isinstance(value, FunctionType):
            return [*self.function_parts(value), self.token(closure_values(value))]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, ModuleType):
            if is_user_code(value):
                self._add_source_file(getattr(value, "__file__", None))
            return [library_name(value)]
        if isinstance(value, CodeType):  # without line numbers, so that comments may be edited
            return [value.co_code, value.co_exceptiontable, value.co_names, self.token(value.co_consts)]
        if isinstance(value, MethodType | BuiltinFunctionType):
            return [value.__name__, self.token(value.__self__), self.token(getattr(value, "__func__", None))]
        if isinstance(value, property):
            return [self.token(value.fget), self.token(value.fset)]
        if isinstance(value, functools.cached_property):
            return [self.token(value.func)]
        if not is_user_code(type(value)) and hasattr(value, "__wrapped__"):  # compiled, cached, static, ...
            return [self.token(value.__wrapped__)]
        return None

    def function_parts(self, function: FunctionType) -> list[Any]:
        """Return a function's parts but for its closure. Add entries for its globals and its imports."""
        if not is_user_code(function):
            return [library_name(function)]

        namespace = function.__globals__
        global_names = set()
        attribute_names: set[str] = set()
        for code in _with_nested_code(function.__code__):
            attribute_names.update(code.co_names)
            for instruction in dis.get_instructions(code):
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and instruction.argval in namespace:
                    global_names.add(instruction.argval)
                elif instruction.opname == "IMPORT_NAME":
                    self._add_import(instruction.argval, namespace.get("__package__"))
        for name in sorted(global_names - {"__file__", "__name__"}):
            self._add_global(namespace, name, sorted(attribute_names))

        parts = function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
        return [self.token(part) for part in parts]

    def _class_parts(self, cls: type) -> list[Any]:
        """Return the names of a class and its bases. Add an entry for each member of those of the user's."""
        for base in filter(is_user_code, cls.__mro__):
            for name, member in list(vars(base).items()):
                is_bookkeeping = name.startswith(("__", "_abc_")) and not isinstance(member, FunctionType)
                if not is_bookkeeping and name not in ("__repr__", "__str__"):
                    self.add_entry(base, f"{base.__name__}.{name}", member)
        return [base.__name__ if is_user_code(base) else library_name(base) for base in cls.__mro__]

    def _object_parts(self, value: Any) -> list[Any]:
        """Return the parts of an object of any other class: as a rule, what pickle would rebuild it from."""
        cls = type(value)
        class_token = self.token(cls)

        if dataclasses.is_dataclass(value):
            self.add_model_files(value)
            if is_xdarn_class(cls):
                fields = [field for field in dataclasses.fields(value) if field.init and field.compare]
                return [class_token, *(self.token(getattr(value, field.name)) for field in fields)]
        if hasattr(cls, "__array__") and not is_user_code(cls):  # another library's array
            with suppress(Exception):
                on_host = value.detach().cpu() if hasattr(value, "detach") else value  # as for PyTorch
                return [self.token(np.asarray(on_host))]
        if isinstance(value, ctypes.CDLL):
            return [self.token(value._name)]

        try:
            reducer = copyreg.dispatch_table.get(cls)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # it cannot be pickled, as an open file or a handle of a C library cannot
            name = getattr(value, "__name__", None)
            attributes = _attributes(value) if is_user_code(cls) else None
            return [class_token, self.token(attributes), self.token(name)]
        if isinstance(reduced, str):  # it is pickled by name
            return [class_token, reduced]

        # Pickle's recipe is (constructor, arguments, state, iterator of items, iterator of pairs).
        # For the user's own class, the state is taken from its attributes. The class stands for the
        # constructor.
        attributes = _attributes(value) if is_user_code(cls) else None
        if attributes is not None:
            reduced = (*reduced[:2], attributes, *reduced[3:])
        parts = [class_token]
        for part in reduced[1:]:
            parts.append(self.token(list(part) if isinstance(part, Iterator) else part))
        return parts
