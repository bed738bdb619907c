"""Describing settings as plain JSON values, which a run saves and compares when it is resumed.

The description is part of the checkpoint format. `comparison` reads it.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.settings.authorship import is_xdarn_class
from xdarn.settings.dependencies import closure_values, dependencies
from xdarn.settings.digests import data_digest, digest

#: The key under which a Dataset's attributes are described. Releases 1.0 and 1.1 did not record them.
ATTRIBUTES = "(attributes)"
_MERE_REMARKS = ("comment", "history", "source", "references", "institution", "checksum", "actual_range")


def brief(value: Any) -> str:
    """Return a value in a few words, for a message or a `repr`."""
    if isinstance(value, xr.Dataset):
        return f"<{value.sizes.get('member', 1)} members of {', '.join(map(str, value.data_vars))}>"
    if isinstance(value, FunctionType):
        return f"<function {value.__name__}>"
    return repr(value)


def describe(value: Any, *, digests: bool = True) -> Any:
    """Return settings as plain JSON values, which are equal in any process just when the settings are.

    Data appears as a digest (a hash) of its values. A user's function or object lists all that it depends on
    under "uses". Without `digests`, Datasets and users' code are only named, which spares reading them.
    """
    return _describe(value, digest_datasets=digests, with_dependencies=digests, ancestors=())


def _describe(
    value: Any, *, digest_datasets: bool, with_dependencies: bool, ancestors: tuple[int, ...]
) -> Any:
    """Describe one value. `ancestors` are the ids of the objects that contain it, to catch a cycle."""
    if id(value) in ancestors:
        return "..."
    describe_part = functools.partial(
        _describe,
        digest_datasets=digest_datasets,
        with_dependencies=with_dependencies,
        ancestors=(*ancestors, id(value)),
    )

    # Scalars
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)  # JSON has no infinity

    # Containers and data
    if isinstance(value, xr.Dataset) and not digest_datasets:
        return brief(value)
    if isinstance(value, xr.Dataset) and with_dependencies:
        return {str(name): describe_part(array) for name, array in value.items()} | {
            ATTRIBUTES: _meaningful_attributes(value)
        }
    if isinstance(value, Mapping):  # a Dataset is one, of its DataArrays
        return {str(key): describe_part(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe_part(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(str(describe_part(item)) for item in value)
    if isinstance(value, xr.DataArray | np.ndarray) or sparse.issparse(value):
        return f"data {data_digest(value)}"

    # Code
    if isinstance(value, functools.partial):
        return describe_part([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return describe_part([value.__self__, value.__func__])
    if isinstance(value, FunctionType):
        return _describe_function(value, describe_part, with_dependencies)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), describe_part(value.co_consts), value.co_names]

    # Other objects
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe_dataclass(value, describe_part, with_dependencies)
    name = getattr(value, "__qualname__", type(value).__qualname__)
    has_code_or_state = callable(value) or getattr(value, "__dict__", None)
    if with_dependencies and not is_xdarn_class(type(value)) and has_code_or_state:
        return {"name": name, "uses": dependencies(value)}
    text = str(value)
    return name if " at 0x" in text else text  # a memory address differs from one process to the next


def _meaningful_attributes(dataset: xr.Dataset) -> dict[str, str]:
    """Return, as text, the attributes that can change what a Dataset's values mean, such as its units.

    Of the global ones only numbers count, as for a map. Texts there tell of its history, and of nothing else.
    """
    attributes = {}
    for name, variable in dataset.variables.items():
        for key, value in variable.attrs.items():
            if key not in _MERE_REMARKS:
                attributes[f"{name}:{key}"] = str(np.asarray(value).tolist())
    for key, value in dataset.attrs.items():
        if np.asarray(value).dtype.kind in "fiu" and not str(key).startswith("xdarn_"):
            attributes[f":{key}"] = str(np.asarray(value).tolist())
    return dict(sorted(attributes.items()))


def _describe_function(
    function: FunctionType, describe_part: Callable[..., Any], with_dependencies: bool
) -> Any:
    """Describe a function by an "outline" of its own code, defaults and closure, and by its dependencies.

    The outline is all that release 1 recorded, and is kept so that its runs can be compared.
    """
    name = f"function {function.__qualname__}"
    closure = list(closure_values(function).values())
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, closure]
    outline = f"{name} {digest([describe_part(parts, with_dependencies=False)])}"
    if not with_dependencies:
        return outline
    return {"name": name, "outline": outline, "uses": dependencies(function)}


def _describe_dataclass(
    instance: Any, describe_part: Callable[..., Any], with_dependencies: bool
) -> dict[str, Any]:
    """Describe a dataclass by its name and fields, and by its dependencies if those are the user's."""
    description: dict[str, Any] = {"name": type(instance).__name__}
    for field in dataclasses.fields(instance):
        if not field.init:
            continue
        value = getattr(instance, field.name)
        # A setting that release 1 lacked is left out at its default, so that its runs still match.
        if field.metadata.get("added", False) and value == field.default:
            continue
        description[field.name] = describe_part(value)

    # xdarn's own wrappers of external models have `_model_files`, which lists the user's files.
    depends_on_user = not is_xdarn_class(type(instance)) or hasattr(instance, "_model_files")
    if with_dependencies and depends_on_user:
        description["uses"] = dependencies(instance)
    return description
