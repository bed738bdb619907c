"""Opening an ensemble from files, or putting a Dataset in the same form."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, origin
from xdarn.io import kinds, state
from xdarn.io.access import keeping_open
from xdarn.io.atomic import PathLike
from xdarn.io.blocks import Chunks, arrange
from xdarn.io.fills import screen
from xdarn.io.gridfile import Mask, add_grid, apply_masks, choose_masks
from xdarn.io.members import MemberFile, Origins, join
from xdarn.io.packing import FILL_ATTRIBUTES, PACKING_ATTRIBUTES, Packing, unpacked_attributes
from xdarn.io.paths import member_files
from xdarn.io.source import checked_packing, open_source
from xdarn.state.layout import state_variables

EnsembleLike = xr.Dataset | xr.DataArray | PathLike | Iterable[PathLike]


def open_ensemble(
    source: EnsembleLike,
    *,
    member_dim: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: PathLike | xr.Dataset | None = None,
    mask: Mask | None = None,
    chunks: Chunks = "auto",
) -> xr.Dataset:
    """Open an ensemble: a Dataset whose state variables have the dimension `member`.

    Parameters
    ----------
    source
        A NetCDF or GRIB file or a Zarr store that holds the members; a pattern or a list of them that hold
        one or more each; or a Dataset, which is never modified.
    member_dim
        The dimension that tells members apart: "time" makes an ensemble of an archive. By default it is
        found by its name (member, realization, number, ens, ...) or by the standard name "realization".
    variables
        The state variables to read. By default, all that are not part of the grid.
    grid
        A separate file with coordinates and land masks.
    mask
        A variable that is zero on land, or a mapping from state variables to such variables. By default
        ROMS's masks are applied to files, and the usual ones of `grid`; False applies none.
    chunks
        "auto" loads a state of up to 128 MiB, and otherwise gives dask arrays in blocks of whole columns
        with every member. A block size ("16 MB") or block lengths ({"y": 100}) always give dask arrays
        (cut exactly as given if they name "member"), and None always loads. Under "auto" a Dataset that
        is in memory stays there, and one in dask arrays stays lazy.

    Returns
    -------
    xarray.Dataset
        The ensemble. Packed values are unpacked and missing ones are NaN, as are those outside the valid
        range and undeclared fills such as -999. ``encoding["sources"]`` lists the files read.

    Raises
    ------
    InputError
        If a file is damaged, the members do not fit together, or there are no members or no state.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xdarn
    >>> forecast = xr.Dataset({"t": (("realization", "x"), np.arange(6.0).reshape(3, 2))})
    >>> xdarn.open_ensemble(forecast).t.dims
    ('member', 'x')
    """
    return open_masked(source, False, member_dim, variables, grid, mask, chunks)[0]


def open_prior(source: EnsembleLike) -> xr.Dataset:
    """`open_ensemble` for an analysis, which may compute some of a Dataset's dask arrays to judge them."""
    return open_masked(source, False, look=True)[0]


def open_state(source: EnsembleLike, **options: Any) -> xr.Dataset:
    """Like `open_prior`, but one state with no member dimension is accepted, and comes back without."""
    return open_masked(source, True, look=True, **options)[0]


def decoded(dataset: xr.Dataset, role: str) -> xr.Dataset:
    """Members with their values as `open_ensemble` reads them; the very same, if none is read otherwise."""
    result, where = dataset.copy(), origin(dataset, role)
    _unpack(result, where)
    screen(result, where)
    same = all(result.variables[k].data is dataset.variables[k].data for k in state_variables(dataset))
    return dataset if same else result


def open_masked(
    source: EnsembleLike,
    single: bool,
    member_dim: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: PathLike | xr.Dataset | None = None,
    mask: Mask | None = None,
    chunks: Chunks = "auto",
    look: bool = False,
) -> tuple[xr.Dataset, dict[str, str]]:
    """An ensemble or, if `single` allows it, one state; and the mask applied to each variable."""
    _check_options(member_dim, variables, grid, mask)
    wanted = [variables] if isinstance(variables, str) else list(variables or ())
    if isinstance(source, pd.DataFrame):  # a row for each member
        source = xr.Dataset(
            {str(name): ("member", column.to_numpy()) for name, column in source.items()},
            {"member": source.index.to_numpy()},
        )
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    if mask is None:
        mask = grid is not None or not isinstance(source, xr.Dataset)
    with keeping_open():
        if isinstance(source, xr.Dataset):
            dataset, lone = _from_dataset(source, member_dim, wanted, single)
        else:
            dataset, lone = _from_files(source, member_dim, wanted, single, mask)
        where = origin(dataset, "ensemble")
        _check_state(dataset, wanted, where)
        if wanted:
            dataset = dataset.set_coords([k for k in state_variables(dataset) if k not in wanted])
        if grid is not None:
            dataset = _with_grid(dataset, grid, where, mask)
        masks = choose_masks(dataset, mask, grid is not None, where)
        if isinstance(chunks, Mapping):
            chunks = {"member" if dim == member_dim else dim: length for dim, length in chunks.items()}
        dataset = arrange(dataset, chunks)
    if isinstance(source, xr.Dataset):
        _unpack(dataset, where)
    dataset = apply_masks(dataset, masks)
    screen(dataset, where, look or not isinstance(source, xr.Dataset))
    if lone:
        dataset.encoding = dataset.encoding | {notes.STATE_NAMES: tuple(state_variables(dataset))}
        dataset = dataset.isel(member=0, drop=True)
    return dataset, masks


def _check_options(member_dim: object, variables: object, grid: object, mask: object) -> None:
    for name, given, allowed, what in (
        ("member_dim", member_dim, Hashable, "the name of a dimension"),
        ("variables", variables, Iterable, "a name or a list of names"),
        ("grid", grid, str | os.PathLike | xr.Dataset, "one path or a Dataset"),
        ("mask", mask, str | Mapping | bool, "the name of a variable, a mapping to such names, or False"),
    ):
        if given is not None and not isinstance(given, allowed):  # type: ignore[arg-type]
            raise InputError(f"{name} must be {what}, not of type {type(given).__name__}")


def _from_files(
    source: PathLike | Iterable[PathLike], member_dim: str | None, wanted: list[str], single: bool, mask: Mask
) -> tuple[xr.Dataset, bool]:
    """The ensemble, and whether it is a lone state that was lent a member dimension."""
    files = member_files(source)
    span = files[0] if len(files) == 1 else f"{files[0]} ... {files[-1]}"
    where = os.fspath(source) if isinstance(source, str | os.PathLike) else span
    sources = [open_source(file) for file in files]
    if wanted:
        sources = [replace(s, dataset=state.select(s.dataset, wanted, s.name, _named(mask))) for s in sources]
    first = sources[0].dataset
    dim = kinds.find_member_dim(first, member_dim, files[0]) or "member"
    lone = len(files) == 1 and dim not in first.dims
    if lone and not single:
        raise _no_members(first, where, sources[0].groups)
    dataset = join(sources, dim)
    if dim not in dataset.dims:  # the files hold nothing but axes
        raise _no_members(first, where, sources[0].groups)
    origins = Origins(tuple(MemberFile.of(source, dim) for source in sources))
    archive = member_dim is not None and dim.lower() not in kinds.MEMBER_NAMES
    if not archive:
        state.warn_of_times([s.dataset for s in sources], files)
    # A variable that lacks the record dimension which others have is seldom one that the model steps.
    records = {dim, *first.encoding["unlimited_dims"]} & set(first.dims)
    doubtful = [k for k, v in first.variables.items() if records and not records & set(v.dims)]
    dataset = state.rename_members(dataset, dim, where)
    dataset = state.settle(dataset, origins.describe, archive=archive, wanted=wanted, doubtful=doubtful)
    _check_state(dataset, wanted, where)
    dataset = _numbered(dataset, always=len(files) > 1)
    labels = dataset["member"].values.tolist()
    dataset.encoding = {
        "source": where,
        "sources": [s.path for s in sources],
        notes.ORIGINS: replace(origins, labels=labels),
    }
    return dataset, lone


def _from_dataset(
    source: xr.Dataset, member_dim: str | None, wanted: list[str], single: bool
) -> tuple[xr.Dataset, bool]:
    """As `_from_files`, from a Dataset."""
    where = origin(source, "ensemble")
    dataset = source.copy()
    if member_dim is not None and member_dim not in source.variables and member_dim not in source.dims:
        opened = f"member_{member_dim}" in source.coords or notes.ORIGINS in source.encoding
        member_dim = None if opened and "member" in source.dims else member_dim
    dim = kinds.find_member_dim(dataset, member_dim, where) or "member"
    if wanted:
        dataset = state.select(dataset, wanted, where)
    if lone := dim not in dataset.dims:
        if not single:
            raise _no_members(dataset, where)
        dataset = dataset.drop_vars("member", errors="ignore").expand_dims("member")
        dataset = state.settle(dataset, str, archive=False, wanted=wanted)
    elif dim != "member":
        dataset = state.rename_members(dataset, dim, where)
        archive = dim.lower() not in kinds.MEMBER_NAMES
        dataset = state.settle(dataset, lambda i: f"{dim} {i} of {where}", archive=archive, wanted=wanted)
        stale = "unlimited_dims", notes.ORIGINS
        dataset.encoding = {key: value for key, value in source.encoding.items() if key not in stale}
    else:
        dataset = state.settle_positions(dataset, lambda i: f"member {i} of {where}")
    if "sources" not in dataset.encoding:
        encodings = [source.encoding, *(variable.encoding for variable in source.variables.values())]
        if files := {e["source"] for e in encodings if isinstance(e.get("source"), str)}:
            dataset.encoding["sources"] = sorted(map(os.path.abspath, files))
    return dataset, lone


def _unpack(dataset: xr.Dataset, where: str) -> None:
    """Decode what xarray left as stored, and forget any packing, which an analysis could overflow."""
    for name, variable in dataset.variables.items():
        encoding = variable.encoding
        if not (variable.attrs or encoding) or name in dataset.dims or not kinds.is_numeric(variable):
            continue
        stored = np.dtype(encoding.get("dtype", variable.dtype))
        if any(key in variable.attrs for key in PACKING_ATTRIBUTES):
            checked_packing(variable.dtype, variable.attrs, str(name), where)
        if any(key in encoding for key in PACKING_ATTRIBUTES):
            packing = Packing.of(stored, variable.attrs | encoding)
            variable.attrs = unpacked_attributes(variable.attrs, packing)
            if "source" in encoding:
                _mask_other_fills(variable, packing)
        elif stored.kind == "f" and "source" in encoding and "_FillValue" not in {*encoding, *variable.attrs}:
            _decode(variable)  # xarray does not know NetCDF's default fill
            encoding["_FillValue"] = np.nan
            encoding.pop("missing_value", None)
        declared = any(key in variable.attrs for key in FILL_ATTRIBUTES + PACKING_ATTRIBUTES)
        if declared or Packing.of(variable.dtype, variable.attrs).stored.kind != variable.dtype.kind:
            _decode(variable)
        if stored.kind != variable.dtype.kind or any(key in encoding for key in PACKING_ATTRIBUTES):
            stale = ("dtype", *FILL_ATTRIBUTES, *PACKING_ATTRIBUTES)
            variable.encoding = {key: value for key, value in encoding.items() if key not in stale}


def _mask_other_fills(variable: xr.Variable, packing: Packing) -> None:
    """xarray unpacks the default fill of packed integers, and their spare codes, like any other number."""
    others = [fill for fill in packing.fills if fill != variable.encoding.get("_FillValue")]
    for fill in packing.unscale(others) if packing.packed and packing.stored.kind in "iu" else ():
        variable.data = variable.where(abs(variable - fill) > abs(packing.scale) / 2).data


def _decode(variable: xr.Variable) -> None:
    packing, data = Packing.of(variable.dtype, variable.attrs), variable.data
    variable.data = (
        data.map_blocks(packing.decode, dtype=packing.dtype) if variable.chunks else packing.decode(data)
    )
    variable.attrs = unpacked_attributes(variable.attrs, packing)


def _numbered(dataset: xr.Dataset, always: bool) -> xr.Dataset:
    """Number the members from 0 where the files' own numbers do not tell them apart."""
    if dataset.indexes["member"].is_unique if "member" in dataset.coords else not always:
        return dataset
    attrs = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
    return dataset.assign_coords(member=("member", np.arange(dataset.sizes["member"], dtype=np.int32), attrs))


def _with_grid(dataset: xr.Dataset, grid: PathLike | xr.Dataset, where: str, mask: Mask) -> xr.Dataset:
    opened = grid.copy() if isinstance(grid, xr.Dataset) else open_source(os.path.expanduser(grid)).dataset
    dataset = add_grid(dataset, opened, where, _named(mask))
    if isinstance(file := opened.encoding.get("source"), str):
        dataset.encoding["sources"] = [*dataset.encoding.get("sources", ()), os.path.abspath(file)]
    return dataset


def _named(mask: Mask) -> set[str]:
    return set() if isinstance(mask, bool) else {mask} if isinstance(mask, str) else set(mask.values())


def _check_state(dataset: xr.Dataset, wanted: list[str], where: str) -> None:
    names = state_variables(dataset)
    for name in wanted:
        if name not in names:
            raise InputError(f"{where}: {name!r} has no member dimension, so it cannot be a state variable")
    if not names:
        raise InputError(
            f"{where} has no state: no numeric data variable has the member dimension; a file of coordinates "
            "and masks alone goes to --grid (grid=)"
        )
    for name in names:
        if odd := [key for key in (name, *dataset.variables[name].dims) if not isinstance(key, str)]:
            raise InputError(f"{where}: the name {odd[0]!r} is not text; rename it")
        for key in ("units", "standard_name", "positive"):
            if np.size(dataset.variables[name].attrs.get(key, "")) != 1:
                raise InputError(f"{where}: the {key} of {name!r} must be one text; correct or remove it")
        if empty := [dim for dim, size in dataset.variables[name].sizes.items() if not size]:
            raise InputError(f"{where}: {name!r} holds no values, as its dimension {empty[0]!r} has length 0")


def _no_members(dataset: xr.Dataset, where: str, groups: Sequence[str] = ()) -> InputError:
    if groups and not dataset.data_vars:
        return InputError(
            f"{where} has its variables in groups ({', '.join(groups)}), and only the root group is read as "
            "state; open one with xarray.open_dataset(..., group=) and pass that"
        )
    sizes = ", ".join(f"{dim} ({size})" for dim, size in dataset.sizes.items()) or "none"
    return InputError(
        f"{where} has no member dimension (member, realization, number or ens); its dimensions are: {sizes}. "
        "Name one with --member-dim (member_dim=), or give one file for each member"
    )
