"""The averaging that all scores share: over which dimensions, with which weights, and with missing values."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import xarray as xr

from xdarn.errors import InputError, suggest

Dims = str | Iterable[Hashable] | None


def resolve_dims(dim: Dims, available: Iterable[Hashable]) -> list[Hashable]:
    """Return the dimensions that a score's `dim` argument names: all the available ones if it is None."""
    known = list(available)
    if dim is None or dim is Ellipsis:
        return known

    names: list[Hashable] = [dim] if isinstance(dim, str) else list(dim)
    for name in names:
        if name not in known:
            raise InputError(f"a score cannot be taken over {name!r}; {suggest(name, known)}")
    return names


def mean(values: xr.DataArray, dims: list[Hashable], weights: xr.DataArray | None = None) -> xr.DataArray:
    """Return the mean over those of `dims` that `values` has, skipping missing values.

    Where all are missing the result is NaN, without a warning. The weights are used only if `values` has all
    their dimensions.
    """
    present_dims = [dim for dim in dims if dim in values.dims]
    if not present_dims:
        return values
    if weights is not None and set(weights.dims) <= set(values.dims):
        return values.weighted(weights.fillna(0)).mean(present_dims)

    count = values.count(present_dims)
    return values.sum(present_dims) / count.where(count > 0)


def ratio(numerator: xr.DataArray, denominator: xr.DataArray) -> xr.DataArray:
    """Return the quotient. Where the denominator is zero it is NaN, without a warning."""
    return numerator / denominator.where(denominator != 0)


def labelled(values: xr.DataArray, long_name: str, units: object = None) -> xr.DataArray:
    """Return `values` with these attributes, in place of those of whatever it was computed from."""
    result = values.copy(deep=False)
    result.attrs = {"long_name": long_name}
    if units is not None:
        result.attrs["units"] = units
    result.encoding = {}
    return result
