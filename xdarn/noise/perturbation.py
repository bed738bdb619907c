"""`perturb`: an ensemble from a single state."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, origin, suggest
from xdarn.io import restart
from xdarn.io.atomic import check_writable, replacing_all
from xdarn.io.blocks import MAX_LOADED_BYTES
from xdarn.io.ensemble import EnsembleLike, open_state
from xdarn.io.netcdf import write_datasets
from xdarn.io.spilling import spill, unchunked
from xdarn.models.base import MAX_MEMBERS, check_count
from xdarn.models.restarts import with_origins
from xdarn.noise.declaration import Noise, NoiseLike, noise_by_variable
from xdarn.noise.fields import RandomField
from xdarn.state.layout import Layout, state_variables
from xdarn.state.ranges import valid_ranges

#: The most bytes in one block of a lazy ensemble, which holds every member.
_BLOCK_BYTES = 2**25


def perturb(
    state: EnsembleLike,
    noise: NoiseLike,
    members: int | None = None,
    seed: int = 0,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Make an ensemble by adding random fields to one state.

    Parameters
    ----------
    state : Dataset or path
        A model state. If it is an ensemble already, each of its members is perturbed.
    noise : mapping
        The `Noise` of each variable to perturb. The other variables are the same in all members.
    members : int
        How many members to make from a single state.
    seed : int
        Fixes the draws. They do not depend on chunks, or on which other variables are perturbed.
    output : path, optional
        A folder to which each member is also written. If the state was read from NetCDF, these are restart
        files: copies of its file, with the perturbed values in them.
    overwrite : bool
        Replace such files.

    Returns
    -------
    xarray.Dataset
        The ensemble. Its mean is `state`, except where members are held within a variable's `valid_range`.
        Missing values stay missing. It is lazy if the state is, or if it takes over 128 MiB.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xdarn
    >>> state = xr.Dataset({"h": ("x", np.zeros(50))}, {"x": np.arange(50.0)})
    >>> xdarn.perturb(state, {"h": xdarn.Noise(0.1, length=5)}, members=20).h.shape
    (20, 50)
    """
    noise_of = noise_by_variable(noise)
    check_count("seed", seed, 0)
    source = restart.as_ensemble(open_state(state))
    ensemble = with_error_variables(_repeated(source, members), noise_of)
    layout = Layout(ensemble)
    limits = valid_ranges(ensemble)

    arrays = layout.arrays(ensemble)
    for name, of_variable in noise_of.items():
        field = RandomField(layout, name, of_variable)
        perturb_block = partial(_perturbed_block, field, int(seed), limits.get(name))
        data = arrays[name]
        if isinstance(data, da.Array):
            data = data.rechunk({0: -1})
            arrays[name] = data.map_blocks(perturb_block, meta=data._meta, name=f"perturb-{uuid4().hex}")
        else:
            arrays[name] = perturb_block(data)
    ensemble = layout.rebuild(arrays)

    if output is not None:
        _write_members(ensemble[state_variables(source)], ensemble, source, Path(output), overwrite)
    return ensemble


def _repeated(source: xr.Dataset, members: int | None) -> xr.Dataset:
    """Return an ensemble of `members` copies of a one-member `source`. A larger one is returned as it is."""
    given = source.sizes.get("member", 0)
    if given > 1 and members in (None, given):
        return source
    if given > 1:
        raise InputError(f"{origin(source, 'state')} has {given} members, not {members}; select one of them")
    check_count("members", members, 2)
    assert members is not None
    if members > MAX_MEMBERS:
        raise InputError(f"members must be at most {MAX_MEMBERS:,}, not {members:,}")

    layout = Layout(source)
    arrays = layout.arrays(source)
    is_large = members * sum(data.nbytes for data in arrays.values()) > MAX_LOADED_BYTES
    for name, data in arrays.items():
        if is_large or isinstance(data, da.Array):
            arrays[name] = _lazy_copies(da.asarray(data), members)
        else:
            arrays[name] = np.repeat(data, members, axis=0)

    ensemble = source.drop_vars([*arrays, "member"], errors="ignore")
    if "member" in ensemble.dims:
        ensemble = ensemble.isel(member=np.zeros(members, dtype=int))
    for name, field in layout.variables.items():
        old = source.variables[name]
        ensemble[name] = xr.Variable(("member", *field.dims), arrays[name], old.attrs, old.encoding)
    ensemble = with_origins(ensemble, None)
    ensemble.encoding.pop(notes.STATE_NAMES, None)
    return ensemble


def _lazy_copies(state: da.Array, members: int) -> da.Array:
    """Repeat an array of one member, in blocks that hold all the members and are not too large."""
    if 8 * members * math.prod(state.chunksize) > _BLOCK_BYTES:
        state = state.rechunk("auto", block_size_limit=_BLOCK_BYTES * state.itemsize // (8 * members))
    return da.broadcast_to(state, (members, *state.shape[1:]), chunks=((members,), *state.chunks[1:]))


def with_error_variables(ensemble: xr.Dataset, noise_of: Mapping[str, Noise]) -> xr.Dataset:
    """Return the ensemble with a variable, as yet without noise, for each model error that it lacks."""
    names = state_variables(ensemble)
    for name, noise in noise_of.items():
        if noise.adds_to is None:
            continue
        where = f"{origin(ensemble, 'ensemble')}: the noise {name!r} adds to {noise.adds_to!r}"
        if noise.adds_to == name:
            raise InputError(f"{where} itself; give it a new name, such as '{name}_error'")
        if noise.adds_to not in names:
            raise InputError(f"{where}, which is no state variable; {suggest(noise.adds_to, names)}")

        target = ensemble.variables[noise.adds_to]
        if name not in ensemble.variables:
            no_error = 0.0 * target + float(noise.lognormal)  # missing where the target is
            attrs = {
                key: target.attrs[key] for key in ("grid_mapping", "mesh", "location") if key in target.attrs
            }
            attrs["long_name"] = f"model error of {noise.adds_to}"
            encoding = {key: value for key, value in target.encoding.items() if key == "coordinates"}
            ensemble = ensemble.assign({name: xr.Variable(target.dims, no_error.data, attrs, encoding)})
        elif ensemble.variables[name].dims != target.dims:
            raise InputError(f"{where}, but the state's {name!r} has other dimensions; give it a new name")
    return ensemble


def _perturbed_block(
    field: RandomField, seed: int, limits: Any, block: np.ndarray, block_info: Any = None
) -> np.ndarray:
    """Return a block of a variable, (member, *dims), with its noise. Dask's `block_info` says where it is."""
    region = None
    if block_info is not None:
        spans = block_info[0]["array-location"][1:]
        region = {dim: slice(*span) for dim, span in zip(field.variable.dims, spans, strict=True)}
    values = field.perturbed(block, field.sites(region), seed)
    if limits is not None:
        values = np.clip(values, *limits)
    return field.variable.cast(values)


def _write_members(
    model_state: xr.Dataset, ensemble: xr.Dataset, source: xr.Dataset, folder: Path, overwrite: bool
) -> None:
    """Write a file for each member, all or none. `model_state` has the variables that `source` has too."""
    if source.sizes["member"] > 1 or not restart.is_from_netcdf_files(source):
        written = model_state if restart.is_from_netcdf_files(source) else ensemble
        write_datasets({}, members=(written, folder), overwrite=overwrite)
        return

    # Every member is a copy of the one file, so the copies are numbered.
    origins = source.encoding[notes.ORIGINS]
    file_name = Path(origins.files[0].path)
    members = model_state.sizes["member"]
    paths = [folder / f"{file_name.stem}_{index + 1:03d}{file_name.suffix}" for index in range(members)]
    check_writable(paths, overwrite, source.encoding.get("sources", ()))
    model_state = with_origins(
        model_state, replace(origins, files=origins.files * members, labels=list(range(members)))
    )
    restart.check_sources(model_state, paths)

    with replacing_all(paths) as temporaries:
        # A lazy ensemble is computed in blocks of all members, but is written member by member.
        lazy = {name: field.variable for name, field in model_state.data_vars.items() if field.chunks}
        if lazy:
            spilled = spill(lazy, folder)
            model_state = model_state.assign({name: unchunked(field) for name, field in spilled.items()})
        restart.write_restarts(model_state, temporaries, paths)
