"""Telling whose a function, class or module is: xdarn's, an installed library's, or the user's own.

The user's code may be edited between a run and its resumption, so `dependencies` follows it in full. A
library's is known just by its name and version.
"""

from __future__ import annotations

import functools
import importlib.metadata
import os
import sys
import sysconfig
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

#: xdarn and what it stands on. Results agree to round-off across their versions, so those are not recorded.
CORE_PACKAGES = {
    *("xdarn", "numpy", "scipy", "pandas", "xarray", "dask", "numba", "netCDF4", "cftime", "tqdm"),
    *sys.stdlib_module_names,
}


def package_of(thing: Any) -> str:
    """Return the top-level package of a module, class or function, such as "scipy"."""
    module_name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(module_name).partition(".")[0]


def is_xdarn_class(cls: type) -> bool:
    """Return whether a class is defined by xdarn. A user's subclass of one is not."""
    return package_of(cls) == "xdarn"


@functools.cache
def is_installed(file: str) -> bool:
    """Return whether a source file belongs to the standard library or to an installed package."""
    path = os.path.realpath(file)
    standard_library = os.path.realpath(sysconfig.get_path("stdlib")) + os.sep
    if path.startswith(standard_library):
        return True
    return not {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))


def is_user_code(thing: Any) -> bool:
    """Return whether a function, class or module is the user's own, and not part of a library."""
    if isinstance(thing, FunctionType):
        # Its globals tell where it was written. Its `__module__` may be borrowed from a function it wraps.
        package = str(thing.__globals__.get("__name__")).partition(".")[0]
        file = thing.__globals__.get("__file__")
    else:
        module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
        package = package_of(thing)
        file = getattr(module, "__file__", None)

    if package == "__main__":
        return True
    if package == "xdarn":
        return False
    if file:
        return not is_installed(file)
    return package not in CORE_PACKAGES


def library_name(thing: Any) -> str:
    """Return "<package> <version> <name>" for a library's function, class or module."""
    package = package_of(thing)
    version = "" if package in CORE_PACKAGES else _version(package)
    return f"{package} {version} {getattr(thing, '__qualname__', thing.__name__)}"


@functools.cache
def _version(package: str) -> str:
    with suppress(ImportError, ValueError):
        return importlib.metadata.version(package)
    return str(getattr(sys.modules.get(package), "__version__", ""))
