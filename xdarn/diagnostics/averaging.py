"""Reductions that all scores share: which dimensions, which weights, and what a missing value does."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import xarray as xr

from xdarn.errors import InputError, suggest

Dims = str | Iterable[Hashable] | None


def chosen(dim: Dims, available: Iterable[Hashable]) -> list[Hashable]:
    """The dimensions that `dim` names: all the available ones if it is None."""
    known = list(available)
    if dim is None or dim is Ellipsis:
        return known
    names: list[Hashable] = [dim] if isinstance(dim, str) else list(dim)
    for name in names:
        if name not in known:
            raise InputError(f"a score cannot be taken over {name!r}; {suggest(name, known)}")
    return names


def mean(values: xr.DataArray, dims: list[Hashable], weights: xr.DataArray | None = None) -> xr.DataArray:
    """The mean over those of `dims` that `values` has, without the missing; NaN, quietly, if all are."""
    own = [dim for dim in dims if dim in values.dims]
    if not own:
        return values
    if weights is not None and set(weights.dims) <= set(values.dims):
        return values.weighted(weights.fillna(0)).mean(own)
    count = values.count(own)
    return values.sum(own) / count.where(count > 0)


def ratio(numerator: xr.DataArray, denominator: xr.DataArray) -> xr.DataArray:
    """A quotient that is NaN, quietly, where the denominator is zero."""
    return numerator / denominator.where(denominator != 0)


def described(values: xr.DataArray, long_name: str, units: object = None) -> xr.DataArray:
    """`values` with these attributes in place of those of whatever it was computed from."""
    result = values.copy(deep=False)
    result.attrs = {"long_name": long_name} | ({} if units is None else {"units": units})
    result.encoding = {}
    return result
