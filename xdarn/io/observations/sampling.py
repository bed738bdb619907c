"""The layout of labelled arrays of observations: which station, profile or trajectory each sample is of.

CF's "discrete sampling geometries" tie samples to those "instances" in one of three ways:

- by a shared dimension, as in temperature(station, time) and lon(station);
- by the count of samples that each instance has (a contiguous ragged array);
- by the index of each sample's instance (an indexed ragged array).

In a ragged array the instances' dimension is the "parent" of the samples'. It may have a parent in turn, as
when profiles are taken at stations.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.observations.spellings import decode, encode

Dims: TypeAlias = tuple[Hashable, ...]
#: For each of some dimensions, every sample's index along it; -1 if the sample has no parent there.
SampleIndex: TypeAlias = dict[Hashable, np.ndarray]


class _RaggedParent(NamedTuple):
    """The parent of a dimension."""

    dim: Hashable
    #: For each entry of the child dimension, its index along `dim`; -1 for an entry that is not in use.
    indices: np.ndarray


class SamplingLayout:
    """The variables of a file, and how their dimensions are related.

    Attributes
    ----------
    variables
        All but the counts and indices of ragged arrays.
    sizes
        The size of each dimension.
    parents
        The parent of each dimension that has one.
    """

    def __init__(self, variables: Mapping[str, xr.Variable], source: str) -> None:
        self.source = source
        self.sizes: dict[Hashable, int] = {}
        self.parents: dict[Hashable, _RaggedParent] = {}
        self.variables: dict[str, xr.Variable] = {}

        variables = _with_gathering_undone(variables)
        for variable in variables.values():
            self.sizes.update(variable.sizes)
        for name, variable in variables.items():
            if "sample_dimension" in variable.attrs and variable.ndim == 1:
                self._add_contiguous(name, variable)
            elif "instance_dimension" in variable.attrs and variable.ndim == 1:
                self._add_indexed(name, variable)
            else:
                self.variables[name] = variable

    def _add_contiguous(self, name: str, variable: xr.Variable) -> None:
        """Record the parent that a variable of counts gives."""
        child = variable.attrs["sample_dimension"]
        counts = np.nan_to_num(variable.values).astype(np.int64)
        size = self.sizes.get(child, 0)
        if (counts < 0).any() or counts.sum() > size:
            raise InputError(
                f"{self.source}: the counts in {name!r} are negative or add up to more than the {size:,} "
                f"entries of {child!r}; the file is damaged or was cut"
            )
        index = np.repeat(np.arange(len(counts)), counts)
        index = np.pad(index, (0, size - len(index)), constant_values=-1)
        self.parents[child] = _RaggedParent(variable.dims[0], index)

    def _add_indexed(self, name: str, variable: xr.Variable) -> None:
        """Record the parent that a variable of indices gives."""
        parent = variable.attrs["instance_dimension"]
        index = np.nan_to_num(variable.values, nan=-1).astype(np.intp)
        if parent in self.sizes and (index >= self.sizes[parent]).any():
            raise InputError(
                f"{self.source}: {name!r} holds {index.max()}, but {parent!r} has only {self.sizes[parent]} "
                "entries; CF counts them from 0"
            )
        self.parents[variable.dims[0]] = _RaggedParent(parent, np.maximum(index, -1))

    def with_ancestors(self, dims: Iterable[Hashable]) -> list[Hashable]:
        """Return `dims`, then their parents, then those parents' own."""
        lineage = list(dims)
        for dim in lineage:  # which grows on the way
            if dim in self.parents and self.parents[dim].dim not in lineage:
                lineage.append(self.parents[dim].dim)
        return lineage

    def sample_count(self, dims: Dims) -> int:
        return math.prod(self.sizes[dim] for dim in dims)

    def sample_index(self, dims: Dims) -> SampleIndex:
        """Return where each entry of a flattened variable on `dims` lies, along those and their ancestors."""
        shape = [self.sizes[dim] for dim in dims]
        along_dims = np.indices(shape).reshape(len(dims), self.sample_count(dims))
        index = dict(zip(dims, along_dims, strict=True))
        for dim in self.with_ancestors(dims):
            parent = self.parents.get(dim)
            if parent is not None and parent.dim not in index:
                index[parent.dim] = np.append(parent.indices, -1)[index[dim]]  # so that -1 leads to -1
        return index


def values_at_samples(variable: xr.Variable, dims: Dims, index: SampleIndex) -> np.ndarray:
    """Return a variable's entry for each sample on `dims`; blank for a sample that has no parent.

    Any dimension of the variable that `index` lacks must have size 1.
    """
    values = variable.values
    if values.dtype.kind == "S":  # bytes become text
        values = decode(*encode(values.ravel())).reshape(values.shape)
    if variable.dims == dims:
        return values.ravel()

    count = len(index[dims[0]]) if dims else 1
    if not variable.dims:
        return np.repeat(values.ravel(), count)
    entries = tuple(index.get(dim, np.zeros(count, np.intp)) for dim in variable.dims)
    values = values[entries]

    has_no_parent = np.any([entry < 0 for entry in entries], axis=0)
    if has_no_parent.any():
        type_with_blanks = {"i": float, "u": float, "U": object}.get(values.dtype.kind, values.dtype)
        values = values.astype(type_with_blanks)
        values[has_no_parent] = None
    return values


def names_in_attribute(variable: xr.Variable, attribute: str) -> list[str]:
    """Return the names in a CF attribute such as `coordinates`, which xarray may have moved to `encoding`."""
    return str(variable.attrs.get(attribute) or variable.encoding.get(attribute) or "").split()


def _with_gathering_undone(variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Replace a grid's axes by each point's coordinates, where CF's `compress` lists some of its points."""
    result = dict(variables)
    for name, points in variables.items():
        axes = names_in_attribute(points, "compress")
        if not axes or points.ndim != 1 or not all(axis in variables for axis in axes):
            continue
        grid_shape = [variables[axis].size for axis in axes]
        indices = np.unravel_index(result.pop(name).values.astype(np.intp), grid_shape)
        for axis, index in zip(axes, indices, strict=True):
            result[axis] = xr.Variable(points.dims, variables[axis].values[index], variables[axis].attrs)
    return result
