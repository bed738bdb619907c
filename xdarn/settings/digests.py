"""Short hashes ("digests") of arrays, Datasets and files, which come out the same in any process.

They are stored in checkpoints, so a change to how they are made would stop earlier runs from resuming.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.io.spilling import unchunked

#: How many hexadecimal digits of SHA-256 a digest has.
_DIGEST_LENGTH = 16
#: A file of more bytes than this is known by its size and date, and is not read.
_LARGEST_FILE_READ = 2**28
#: About how many values of an array are in memory at once.
_VALUES_AT_ONCE = 2**23


def digest(parts: Iterable[Any]) -> str:
    """Return the digest of some parts: numeric arrays by their bytes, and anything else by its `repr`."""
    sha = hashlib.sha256()
    for part in parts:
        if not isinstance(part, np.ndarray):
            sha.update(repr(part).encode())
        elif part.dtype.kind in "biufmM":
            sha.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            sha.update(repr(part.tolist()).encode())
    return sha.hexdigest()[:_DIGEST_LENGTH]


def data_digest(data: Any) -> str:
    """Return the digest of the shape and values of an array, sparse matrix, DataArray or Dataset."""
    if sparse.issparse(data):
        matrix = sparse.csr_array(data)
        # SciPy chooses the integer type of the indices, which must not matter.
        return digest(
            [matrix.shape, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data]
        )
    if isinstance(data, np.ndarray):
        return digest([data.shape, data])
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data")
    return digest(_dataset_parts(data))


def _dataset_parts(dataset: xr.Dataset) -> Iterator[Any]:
    """Yield the name, dimensions, shape and values of each variable, in the order of their names."""
    for name in sorted(dataset.variables, key=str):
        variable = dataset.variables[name]
        yield name, variable.dims, variable.shape
        yield from _slabs(variable)


def _slabs(variable: xr.Variable) -> Iterator[np.ndarray]:
    """Yield a variable in slices along its first axis, so that a lazy one is never whole in memory."""
    if not variable.ndim or variable.dtype.kind not in "biuf":
        yield np.asarray(variable)
        return

    length = variable.shape[0]
    step = max(_VALUES_AT_ONCE * length // max(variable.size, 1), 1)
    if variable.chunks and max(variable.chunks[0]) > 2 * step:  # each chunk would be read for every slab
        variable = unchunked(variable)
    for start in range(0, length, step):
        yield np.asarray(variable[start : start + step])


def file_digest(path: str) -> str:
    """Return the digest of what a file or folder holds. A folder's hidden files and caches do not count."""
    if os.path.isdir(path):
        names = sorted(
            name for name in os.listdir(path) if name != "__pycache__" and not name.startswith(".")
        )
        return digest((name, file_digest(os.path.join(path, name))) for name in names)

    try:
        status = os.stat(path)
        if status.st_size > _LARGEST_FILE_READ or not Path(path).is_file():
            return digest([status.st_size, status.st_mtime_ns])
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]
    except OSError:
        return "unreadable"
