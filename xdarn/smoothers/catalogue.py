"""Finding smoothers and forward models by the names that they have in TOML files and on the command line."""

from __future__ import annotations

import os
import runpy
import sys
from collections.abc import Callable
from typing import Any

from xdarn.errors import InputError, suggest
from xdarn.smoothers.base import Smoother
from xdarn.smoothers.esmda import ESMDA
from xdarn.smoothers.ies import IES
from xdarn.smoothers.particle import ParticleBatchSmoother

SMOOTHERS: dict[str, type[Smoother]] = {"esmda": ESMDA, "ies": IES, "pbs": ParticleBatchSmoother}


def load_function(reference: str) -> Callable[..., Any]:
    """Return the function that "FILE.py:NAME" names. The file is run, and can import what lies beside it."""
    path, _, name = reference.rpartition(":")
    if not path or not name.isidentifier():
        raise InputError(f"{reference}: give the forward model as FILE.py:NAME, as in model.py:predict")
    if not os.path.isfile(path):
        raise InputError(f"{path}, which should hold the forward model, is not a file")

    folder = os.path.dirname(os.path.abspath(path))
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        namespace = runpy.run_path(os.path.abspath(path), run_name="forward_model")
    except Exception as error:
        raise InputError(f"{path} cannot be run: {type(error).__name__}: {error}") from error

    functions = {key: value for key, value in namespace.items() if callable(value)}
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}; {suggest(name, functions)}")
    return functions[name]
