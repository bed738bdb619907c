"""Opening an ensemble from files, or putting a Dataset in the same form.

`open_with_masks` has the steps. Throughout, `where` is the name by which messages call the input, and
`wanted` lists the state variables that the user asked for, and is empty for all of them.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdarn import notes
from xdarn.descriptions.form import NO_DESCRIPTION, Description
from xdarn.descriptions.reading import DescriptionLike, read_description
from xdarn.errors import InputError, origin
from xdarn.io import described, kinds, state
from xdarn.io.access import keeping_open
from xdarn.io.atomic import PathLike
from xdarn.io.blocks import Chunks, load_or_chunk
from xdarn.io.fills import mask_undeclared_fills
from xdarn.io.gridfile import Mask, add_grid, apply_masks, choose_masks, mask_names
from xdarn.io.members import MemberFile, Origins, join_members
from xdarn.io.paths import member_files
from xdarn.io.source import Source, open_source
from xdarn.io.unpacking import unpack_dataset
from xdarn.state.layout import state_variables

EnsembleLike = xr.Dataset | xr.DataArray | PathLike | Iterable[PathLike]


# A variable may be this many times larger than its file. Any file may hold one of `_SMALL_STATE_BYTES`.
_MOST_COMPRESSION = 10**5
_SMALL_STATE_BYTES = 2**32
_LARGEST_STORE_BYTES = 10**15


class _Members(NamedTuple):
    """An input with its members along `member`, before it is loaded, masked and screened."""

    dataset: xr.Dataset
    #: Whether it is one state that had no member dimension, and has been given one of length 1.
    is_single_state: bool


class _Request(NamedTuple):
    """How the user wants the members read: the arguments of `open_with_masks`, checked and completed."""

    member_dim: str | None
    wanted: list[str]
    mask: Mask
    description: Description
    grid: xr.Dataset | None
    allow_single_state: bool

    def needed_beside_state(self, dataset: xr.Dataset) -> set[str]:
        """Return the variables that the user has named to place or mask the state."""
        return mask_names(self.mask) | described.names_needed(self.description, dataset.variables)

    def check_description(self, dataset: xr.Dataset, where: str) -> None:
        """Refuse a description that speaks of something which neither the state nor the grid file has."""
        grid = xr.Dataset() if self.grid is None else self.grid
        variables = {**grid.variables, **dataset.variables}
        described.check_all_found(self.description, variables, [*dataset.dims, *grid.dims], where)


def open_ensemble(
    source: EnsembleLike,
    *,
    member_dim: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: PathLike | xr.Dataset | None = None,
    mask: Mask | None = None,
    chunks: Chunks = "auto",
    description: PathLike | Mapping[str, object] | None = None,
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
        the known models' masks are applied to files, and the usual ones of `grid`; False applies none.
    chunks
        "auto" loads a state of up to 128 MiB, and otherwise gives dask arrays in blocks of whole columns
        with every member. A block size ("16 MB") or block lengths ({"y": 100}) always give dask arrays
        (cut exactly as given if they name "member"), and None always loads. Under "auto" a Dataset that
        is in memory stays there, and one in dask arrays stays lazy.
    description
        A TOML file or a dict that says what the files mean: their group, coordinates, masks, ghost cells and
        so on. It outranks whatever would be inferred from them, and the other arguments outrank it.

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
    ensemble, _ = open_with_masks(
        source,
        member_dim=member_dim,
        variables=variables,
        grid=grid,
        mask=mask,
        chunks=chunks,
        description=description,
    )
    return ensemble


def open_prior(source: EnsembleLike) -> xr.Dataset:
    """Open an ensemble for an analysis, as `open_ensemble` does by default."""
    ensemble, _ = open_with_masks(source)
    return ensemble


def open_state(source: EnsembleLike, **options: Any) -> xr.Dataset:
    """Open an ensemble as `open_prior` does, or a single state, which comes back with no member dimension.

    `options` are those of `open_ensemble`.
    """
    dataset, _ = open_with_masks(source, allow_single_state=True, **options)
    return dataset


def decoded(dataset: xr.Dataset, role: str) -> xr.Dataset:
    """Return an ensemble with its values unpacked and its missing values NaN, as `open_ensemble` reads them.

    If that changes no state variable, return `dataset` itself. `role` names it in messages.
    """
    where = origin(dataset, role)
    result = dataset.copy()
    unpack_dataset(result, where)
    mask_undeclared_fills(result, where)

    for name in state_variables(dataset):
        if result.variables[name].data is not dataset.variables[name].data:
            return result
    return dataset


def open_with_masks(
    source: EnsembleLike,
    *,
    member_dim: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: PathLike | xr.Dataset | None = None,
    mask: Mask | None = None,
    chunks: Chunks = "auto",
    description: DescriptionLike | None = None,
    allow_single_state: bool = False,
) -> tuple[xr.Dataset, dict[str, str]]:
    """Return an ensemble, and the name of the land mask that was applied to each of its state variables.

    With `allow_single_state`, an input with no members is returned as it is rather than refused. The other
    arguments are those of `open_ensemble`.
    """
    _check_option_types(member_dim, variables, grid, mask)
    description = NO_DESCRIPTION if description is None else read_description(description)
    member_dim = description.member_dim if member_dim is None else member_dim
    variables = description.state if variables is None else variables
    grid = description.grid if grid is None else grid
    wanted = [variables] if isinstance(variables, str) else list(variables or ())
    source = _as_dataset_or_paths(source)
    is_from_files = not isinstance(source, xr.Dataset)
    uses_described_masks = mask is None
    if mask is None:
        mask = is_from_files or grid is not None
    if isinstance(chunks, Mapping):
        chunks = {"member" if dim == member_dim else dim: length for dim, length in chunks.items()}

    with keeping_open():
        grid_dataset = None if grid is None else _open_grid(grid, description)
        request = _Request(
            member_dim=member_dim,
            wanted=wanted,
            mask=mask,
            description=description,
            grid=grid_dataset,
            allow_single_state=allow_single_state,
        )
        if isinstance(source, xr.Dataset):
            members = _members_of_dataset(source, request)
        else:
            members = _members_of_files(source, request)
        dataset = members.dataset
        where = origin(dataset, "ensemble")
        _check_state(dataset, wanted, where)

        if wanted:  # the variables that are left only to place or mask the wanted ones are not state
            dataset = dataset.set_coords([name for name in state_variables(dataset) if name not in wanted])
        if grid_dataset is not None:
            dataset = _with_grid(dataset, grid_dataset, where, request)
        if description is not NO_DESCRIPTION:
            dataset = described.with_meaning(dataset, description, where)

        masks = choose_masks(dataset, mask, has_grid_file=grid is not None, where=where)
        if uses_described_masks:
            masks = _with_described_masks(masks, dataset, description, where)
        dataset = load_or_chunk(dataset, chunks)

    if not is_from_files:  # files are unpacked as they are read
        unpack_dataset(dataset, where)
    dataset = apply_masks(dataset, masks)
    mask_undeclared_fills(dataset, where)

    if members.is_single_state:
        dataset.encoding = dataset.encoding | {notes.STATE_NAMES: tuple(state_variables(dataset))}
        dataset = dataset.isel(member=0, drop=True)
    return dataset, masks


def _check_option_types(member_dim: object, variables: object, grid: object, mask: object) -> None:
    def check(name: str, value: object, allowed: Any, description: str) -> None:
        if value is not None and not isinstance(value, allowed):
            raise InputError(f"{name} must be {description}, not of type {type(value).__name__}")

    check("member_dim", member_dim, Hashable, "the name of a dimension")
    check("variables", variables, Iterable, "a name or a list of names")
    check("grid", grid, str | os.PathLike | xr.Dataset, "one path or a Dataset")
    check("mask", mask, str | Mapping | bool, "the name of a variable, a mapping to such names, or False")


def _as_dataset_or_paths(source: EnsembleLike) -> xr.Dataset | PathLike | Iterable[PathLike]:
    """Turn a DataArray, or a DataFrame with a row for each member, into a Dataset."""
    if isinstance(source, pd.DataFrame):
        columns = {str(name): ("member", column.to_numpy()) for name, column in source.items()}
        return xr.Dataset(columns, coords={"member": source.index.to_numpy()})
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name="state" if source.name is None else source.name)
    return source


def _members_of_files(paths: PathLike | Iterable[PathLike], request: _Request) -> _Members:
    """Join the files along `member`, and note in the encoding which file each member came from."""
    member_dim = request.member_dim
    wanted = request.wanted
    files = member_files(paths)
    where = _name_of_files(paths, files)
    sources = [open_source(file, request.description) for file in files]
    for source in sources:
        _check_size(source)
    request.check_description(sources[0].dataset, files[0])
    if wanted:
        sources = [_with_only_wanted(source, request) for source in sources]

    first = sources[0]
    dim = kinds.find_member_dim(first.dataset, member_dim, files[0]) or "member"
    is_single_state = len(files) == 1 and dim not in first.dataset.dims
    if is_single_state and not request.allow_single_state:
        raise _no_members_error(first.dataset, where, first.groups)

    dataset = join_members(sources, dim)
    if dim not in dataset.dims:  # the files hold nothing but axes
        raise _no_members_error(first.dataset, where, first.groups)

    dataset = described.cut_to_state(dataset, request.description, where)

    # In an archive the members are the steps of some other dimension, as a rule time.
    is_archive = member_dim is not None and dim.lower() not in kinds.MEMBER_NAMES
    if not is_archive:
        state.warn_if_times_differ([source.dataset for source in sources], files)

    origins = Origins(files=tuple(MemberFile.of(source, dim) for source in sources))
    dataset = state.rename_member_dim(dataset, dim, where)
    dataset = state.separate_state(
        dataset,
        origins.describe,
        is_archive=is_archive,
        wanted=wanted,
        probably_fixed=_without_record_dim(first.dataset, dim),
    )
    _check_state(dataset, wanted, where)

    dataset = _with_unique_member_labels(dataset, several_files=len(files) > 1)
    dataset.encoding = {
        "source": where,
        "sources": [source.path for source in sources],
        notes.ORIGINS: replace(origins, labels=dataset["member"].values.tolist()),
    }
    return _Members(dataset, is_single_state)


def _check_size(source: Source) -> None:
    """Refuse a file whose header declares far more values than any compression could fit into it."""
    if source.format == "Zarr":  # a store's size is not known without listing it
        limit = _LARGEST_STORE_BYTES
        reason = "the limit for a store"
    else:
        limit = max(_MOST_COMPRESSION * source.stamp.size, _SMALL_STATE_BYTES)
        reason = f"the limit for a file of {source.stamp.size:,} bytes"
    for name, variable in source.dataset.variables.items():
        if variable.nbytes > limit:
            raise InputError(
                f"{source.name}: {name!r} has the dimensions {dict(variable.sizes)}, or {variable.nbytes:,} "
                f"bytes, and {reason} is {limit:,}; were its values ever written?"
            )


def _name_of_files(paths: PathLike | Iterable[PathLike], files: list[str]) -> str:
    """Return what messages call the files: the path or pattern as typed, or the ends of a list."""
    if isinstance(paths, str | os.PathLike):
        return os.fspath(paths)
    if len(files) == 1:
        return files[0]
    return f"{files[0]} ... {files[-1]}"


def _with_only_wanted(source: Source, request: _Request) -> Source:
    needed = request.needed_beside_state(source.dataset)
    dataset = state.select_variables(source.dataset, request.wanted, source.name, needed)
    return replace(source, dataset=dataset)


def _without_record_dim(file: xr.Dataset, member_dim: str) -> list[Hashable]:
    """Return the variables that lack the file's record dimensions: the unlimited ones, and the members'.

    A variable that lacks the record dimension which others have is seldom one that the model steps forward.
    """
    record_dims = {member_dim, *file.encoding["unlimited_dims"]} & set(file.dims)
    if not record_dims:
        return []
    return [name for name, variable in file.variables.items() if record_dims.isdisjoint(variable.dims)]


def _with_unique_member_labels(dataset: xr.Dataset, several_files: bool) -> xr.Dataset:
    """Number the members from 0 if their labels repeat, or if they come from several files and have none."""
    if "member" in dataset.coords:
        needs_numbers = not dataset.indexes["member"].is_unique
    else:
        needs_numbers = several_files
    if not needs_numbers:
        return dataset

    numbers = np.arange(dataset.sizes["member"], dtype=np.int32)
    attrs = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
    return dataset.assign_coords(member=("member", numbers, attrs))


def _members_of_dataset(source: xr.Dataset, request: _Request) -> _Members:
    """Return a shallow copy of the user's Dataset with its members along `member`."""
    member_dim = request.member_dim
    wanted = request.wanted
    where = origin(source, "ensemble")
    dataset = source.copy()
    if request.description is not NO_DESCRIPTION:
        dataset = _as_described(dataset, request, where)
    if member_dim is not None and _was_already_renamed(source, member_dim):
        member_dim = None
    dim = kinds.find_member_dim(dataset, member_dim, where) or "member"
    if wanted:
        dataset = state.select_variables(dataset, wanted, where, request.needed_beside_state(dataset))

    def describe_member(index: int) -> str:
        return f"{dim} {index} of {where}"

    is_single_state = dim not in dataset.dims
    if is_single_state:
        if not request.allow_single_state:
            raise _no_members_error(dataset, where)
        dataset = dataset.drop_vars("member", errors="ignore").expand_dims("member")
        dataset = state.separate_state(dataset, describe_member, is_archive=False, wanted=wanted)
    elif dim == "member":
        dataset = state.separate_positions(dataset, describe_member)
    else:
        is_archive = dim.lower() not in kinds.MEMBER_NAMES
        dataset = state.rename_member_dim(dataset, dim, where)
        dataset = state.separate_state(dataset, describe_member, is_archive=is_archive, wanted=wanted)
        stale_keys = ("unlimited_dims", notes.ORIGINS)
        dataset.encoding = {key: value for key, value in source.encoding.items() if key not in stale_keys}

    if "sources" not in dataset.encoding:
        files = _files_read_by_xarray(source)
        if files:
            dataset.encoding["sources"] = files
    return _Members(dataset, is_single_state)


def _as_described(dataset: xr.Dataset, request: _Request, where: str) -> xr.Dataset:
    """Return the user's Dataset with the described dimensions and attributes, and cut to the state."""
    variables = {
        str(name): variable.to_base_variable().copy(deep=False)
        for name, variable in dataset.variables.items()
    }
    described.with_layout(variables, request.description, where)
    try:
        renamed = xr.Dataset(variables, attrs=dataset.attrs).set_coords(list(dataset.coords))
    except ValueError as error:
        raise InputError(f"{where}: its variables do not form a Dataset as described: {error}") from error
    renamed.encoding = dataset.encoding
    request.check_description(renamed, where)
    return described.cut_to_state(renamed, request.description, where)


def _with_described_masks(
    masks: dict[str, str], dataset: xr.Dataset, description: Description, where: str
) -> dict[str, str]:
    """Return the `masks`, with the description's in the place of those that were inferred."""
    stated = described.described_masks(dataset, description)
    named = {name: mask for name, mask in stated.items() if isinstance(mask, str)}
    named = {name: named[name] for name in state_variables(dataset) if name in named}
    inferred = {name: mask for name, mask in masks.items() if name not in stated}
    return inferred | choose_masks(dataset, named, has_grid_file=False, where=where)


def _was_already_renamed(dataset: xr.Dataset, member_dim: str) -> bool:
    """Return whether `dataset` lacks `member_dim` because `open_ensemble` has renamed it to "member"."""
    if member_dim in dataset.variables or member_dim in dataset.dims:
        return False
    was_opened = f"member_{member_dim}" in dataset.coords or notes.ORIGINS in dataset.encoding
    return was_opened and "member" in dataset.dims


def _files_read_by_xarray(dataset: xr.Dataset) -> list[str]:
    """Return the files that xarray says the Dataset or its variables came from, so none is overwritten."""
    encodings = [dataset.encoding, *(variable.encoding for variable in dataset.variables.values())]
    files = {encoding["source"] for encoding in encodings if isinstance(encoding.get("source"), str)}
    return sorted(os.path.abspath(file) for file in files)


def _open_grid(grid: PathLike | xr.Dataset, description: Description) -> xr.Dataset:
    """Return the grid file's root group, with the attributes that the description gives its variables."""
    if not isinstance(grid, xr.Dataset):
        return open_source(os.path.expanduser(grid), replace(description, group=None)).dataset
    dataset = grid.copy()
    described.set_attributes(dataset.variables, description)
    return dataset


def _with_grid(dataset: xr.Dataset, grid_dataset: xr.Dataset, where: str, request: _Request) -> xr.Dataset:
    """Add the coordinates and masks of a grid file, and list that file among the ensemble's sources."""
    # A grid file may have the state's ghost cells, or not.
    for dim, size in grid_dataset.sizes.items():
        before, after = request.description.dimension(dim).ghost_cells
        if before + after and size == dataset.sizes.get(dim, 0) + before + after:
            grid_dataset = grid_dataset.isel({dim: slice(before, size - after)})
    needed = request.needed_beside_state(grid_dataset)
    dataset = add_grid(dataset, grid_dataset, where, needed, request.description)

    grid_file = grid_dataset.encoding.get("source")
    if isinstance(grid_file, str):
        dataset.encoding["sources"] = [*dataset.encoding.get("sources", ()), os.path.abspath(grid_file)]
    return dataset


def _check_state(dataset: xr.Dataset, wanted: list[str], where: str) -> None:
    """Raise `InputError` unless there are state variables, the wanted among them, and each can be used."""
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
        variable = dataset.variables[name]
        for label in (name, *variable.dims):
            if not isinstance(label, str):
                raise InputError(f"{where}: the name {label!r} is not text; rename it")
        for key in ("units", "standard_name", "positive"):
            if np.size(variable.attrs.get(key, "")) != 1:
                raise InputError(f"{where}: the {key} of {name!r} must be one text; correct or remove it")
        for dim, size in variable.sizes.items():
            if size == 0:
                raise InputError(f"{where}: {name!r} holds no values, as its dimension {dim!r} has length 0")


def _no_members_error(dataset: xr.Dataset, where: str, groups: Sequence[str] = ()) -> InputError:
    if groups and not dataset.data_vars:
        return InputError(
            f"{where} has its variables in groups ({', '.join(groups)}), and none in its root; name the "
            f'group in a description (--description, description=), as in group = "{groups[0]}"'
        )
    sizes = ", ".join(f"{dim} ({size})" for dim, size in dataset.sizes.items()) or "none"
    return InputError(
        f"{where} has no member dimension (member, realization, number or ens); its dimensions are: {sizes}. "
        "Name one with --member-dim (member_dim=), or give one file for each member"
    )
