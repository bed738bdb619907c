"""Applying the user's description to a Dataset, so that nothing it says is left to be guessed.

There are three steps. `with_layout` names the dimensions of one file. `cut_to_state` then drops the ghost
cells and the spare time levels of the joined members. `with_meaning` gives variables their values, roles and
attributes. `in_file_layout` undoes the cut, for a restart file.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.descriptions.form import (
    COORDINATE_ROLES,
    FORMULA_ATTRIBUTE,
    PARTNER_ATTRIBUTE,
    ROLE_ATTRIBUTE,
    Description,
    LevelsEntry,
    VariableEntry,
    VectorEntry,
    has_dimension,
    matches,
)
from xdarn.errors import InputError, suggest
from xdarn.grids import calendars, formulas
from xdarn.grids.roles import EASTWARD, NORTHWARD, Role, role_of
from xdarn.grids.staggering import interpolate_along
from xdarn.grids.vertical_coordinates import SUM_FORMULAS

#: The CF attributes of a coordinate that has a role and no attributes of its own.
_CF_ATTRIBUTES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "height": {"axis": "Z", "positive": "up"},
    "depth": {"axis": "Z", "positive": "down"},
}


def names_meant(entry: VariableEntry, variables: Mapping[Any, xr.Variable]) -> list[str]:
    """Return the variables that an entry is about: the one of its very name, or else those that match it."""
    if entry.name in variables:
        return [entry.name] if has_dimension(entry.with_dimension, variables[entry.name].dims) else []
    return [
        name
        for name, variable in variables.items()
        if matches(entry.name, name) and has_dimension(entry.with_dimension, variable.dims)
    ]


def with_layout(variables: dict[str, xr.Variable], description: Description, file: str) -> None:
    """Give one file's variables their described dimensions and attributes, in place."""
    for entry in description.variables:
        for name in names_meant(entry, variables):
            variable = variables[name]
            if entry.dimensions is not None and entry.values is None:
                if len(entry.dimensions) != variable.ndim:
                    raise InputError(
                        f"{description.source}: {name!r} is given {len(entry.dimensions)} dimension(s), but "
                        f"has the shape {variable.shape} in {file}"
                    )
                variable.dims = tuple(entry.dimensions)  # in place, since a new Variable would read the file
    set_attributes(variables, description)


def set_attributes(variables: Mapping[Any, xr.Variable], description: Description) -> None:
    """Give the variables their described spellings, roles, attributes and coordinates, in place."""
    for variable in variables.values():
        for key, spellings in description.spellings.items():
            if str(variable.attrs.get(key)) in spellings:
                variable.attrs[key] = spellings[str(variable.attrs[key])]

    for entry in description.variables:
        for name in names_meant(entry, variables):
            variable = variables[name]
            if entry.role is not None:
                variable.attrs = (variable.attrs or _CF_ATTRIBUTES.get(entry.role, {})) | {
                    ROLE_ATTRIBUTE: entry.role
                }
            if variable.dtype.kind not in "MO":  # decoded dates have their units in the encoding
                variable.attrs.update(entry.attributes)
            if entry.period is not None:
                variable.attrs["modulo"] = float(entry.period)
            if entry.coordinates is not None:
                variable.attrs.pop("coordinates", None)
                variable.encoding["coordinates"] = " ".join(entry.coordinates)


def cut_to_state(dataset: xr.Dataset, description: Description, where: str) -> xr.Dataset:
    """Return the members without their ghost cells, and at the described index of any other dimension."""
    cuts: dict[Hashable, int | slice] = {}
    for dim, size in dataset.sizes.items():
        entry = description.dimension(dim)
        before, after = entry.ghost_cells
        if before + after >= size and before + after:
            raise InputError(
                f"{description.source}: {dim!r} has only {size} cells in {where}, which {before} and {after} "
                "ghost cells would leave empty"
            )
        if entry.index is not None:
            cuts[dim] = position_along(str(dim), size, dataset, description, where)
        elif before + after:
            cuts[dim] = slice(before, size - after)
    return dataset.isel(cuts)


def position_along(dim: str, size: int, dataset: xr.Dataset, description: Description, where: str) -> int:
    """Return the described index of a dimension, which may be held in one of the Dataset's variables."""
    index = description.dimension(dim).index
    subject = f"{description.source}: the index of {dim!r}"
    if isinstance(index, str):
        if index not in dataset.variables:
            raise InputError(
                f"{subject} is {index!r}, which {where} lacks; {suggest(index, dataset.variables)}"
            )
        values = np.unique(dataset.variables[index].values)
        if len(values) != 1 or values.dtype.kind not in "fiu" or values[0] % 1:
            raise InputError(f"{subject} is {index!r}, which must be one whole number for all of {where}")
        index = int(values[0])
    assert index is not None
    if not -size <= index < size:
        raise InputError(f"{subject} is {index}, but it has only {size} positions in {where}, counted from 0")
    return index % size


def with_meaning(dataset: xr.Dataset, description: Description, where: str) -> xr.Dataset:
    """Return the Dataset with the described values, roles, attributes, vectors and levels."""
    dataset = dataset.copy()
    for entry in description.variables:
        if entry.values is not None:
            dataset = dataset.assign_coords({entry.name: _given_variable(entry, dataset, description, where)})
    set_attributes(dataset.variables, description)

    positions = [
        name
        for entry in description.variables
        if entry.role in COORDINATE_ROLES
        for name in names_meant(entry, dataset.variables)
        if "member" not in dataset.variables[name].dims
    ]
    dataset = dataset.set_coords(positions)

    for vector in description.vectors:
        _declare_vector(dataset, vector, description, where)
    for levels in description.levels:
        dataset = _with_formula(dataset, levels, description, where)
    for dim in map(str, dataset.dims):
        entry_of_dim = description.dimension(dim)
        if entry_of_dim.first_level is not None:
            dataset = dataset.assign_coords(
                level=(dim, entry_of_dim.first_level + np.arange(dataset.sizes[dim]))
            )
        if entry_of_dim.centres in dataset.dims:
            dataset = _with_staggered_positions(dataset, dim, str(entry_of_dim.centres), entry_of_dim.offset)
    return dataset


def _given_variable(
    entry: VariableEntry, dataset: xr.Dataset, description: Description, where: str
) -> xr.Variable:
    """Return the variable whose values the description gives outright. Times become dates."""
    values = np.asarray(entry.values)
    dims: Iterable[Hashable] = ()
    if entry.dimensions is not None:
        dims = entry.dimensions
    elif values.ndim and entry.name in dataset.variables:
        dims = [dim for dim in dataset.variables[entry.name].dims if dim != "member"]
    elif values.ndim:
        dims = [entry.name]

    subject = f"{description.source}: [variables.{entry.name}]"
    for dim in dims:
        if dim not in dataset.dims:
            raise InputError(f"{subject}: {where} has no dimension {dim!r}; {suggest(dim, dataset.dims)}")
    shape = tuple(dataset.sizes[dim] for dim in dims)
    if values.shape != shape:
        raise InputError(
            f"{subject} has values of the shape {values.shape}, but {where} needs {shape}, "
            "not counting any ghost cells"
        )

    attrs = {**_CF_ATTRIBUTES.get(str(entry.role), {}), **entry.attributes}
    variable = xr.Variable(tuple(dims), values, attrs)
    if entry.role != "time" or (
        values.dtype.kind in "fiu" and not calendars.counts_dates(attrs.get("units"))
    ):
        return variable
    if values.dtype.kind == "U":
        calendar = calendars.calendar_in_attributes(attrs)
        seconds = calendars.seconds(variable, calendar, what=subject).reshape(shape)
        variable = xr.Variable(
            variable.dims, seconds, {"units": "seconds since 1970-01-01", "calendar": calendar}
        )
    dates = calendars.decode(variable, {}) if np.isfinite(variable.values).all() else None
    if dates is None:
        raise InputError(f"{subject}: cannot read {entry.values!r} as dates; write them as 2020-01-31T18:00")
    return dates


def _declare_vector(dataset: xr.Dataset, vector: VectorEntry, description: Description, where: str) -> None:
    """Give a vector's components their standard names and each other's name, and its angle its role."""
    for name in filter(None, (vector.x, vector.y, vector.angle)):
        if name not in dataset.variables:
            raise InputError(
                f"{description.source}: [[vectors]] names {name!r}, which {where} lacks; "
                f"{suggest(name, dataset.variables)}"
            )

    directions = ("x", "y") if vector.along == "grid" else ("eastward", "northward")
    for name, other, direction in zip((vector.x, vector.y), (vector.y, vector.x), directions, strict=True):
        standard_name = f"{direction}_{vector.quantity}"
        if vector.along == "grid" and vector.quantity.endswith("_velocity"):  # as in sea_ice_x_velocity
            standard_name = f"{vector.quantity.removesuffix('velocity')}{direction}_velocity"
        dataset.variables[name].attrs.update({"standard_name": standard_name, PARTNER_ATTRIBUTE: other})
    if vector.angle is not None:
        dataset.variables[vector.angle].attrs[ROLE_ATTRIBUTE] = "angle"


def _with_formula(
    dataset: xr.Dataset, levels: LevelsEntry, description: Description, where: str
) -> xr.Dataset:
    """Return the Dataset with a coordinate that holds a formula for the levels, as CF's do."""
    subject = f"{description.source}: [[levels]]"
    known = [*formulas.PARAMETRIC, *SUM_FORMULAS]
    if levels.formula not in known:
        raise InputError(
            f"{subject} has an unknown formula {levels.formula!r}; {suggest(levels.formula, known)}"
        )
    if levels.dimension not in dataset.dims:
        raise InputError(f"{subject}: {where} has no dimension {levels.dimension!r}")
    for name in (*levels.terms.values(), *levels.only_if):
        if name not in dataset.variables:
            raise InputError(
                f"{subject} names {name!r}, which {where} lacks; {suggest(name, dataset.variables)}"
            )
    if any(dataset.variables[name].values.flat[0] != value for name, value in levels.only_if.items()):
        return dataset

    is_sum = levels.formula in SUM_FORMULAS
    function = SUM_FORMULAS[levels.formula][1] if is_sum else formulas.PARAMETRIC[levels.formula].function
    terms = formulas.terms_of(function)
    for term in levels.terms:
        if term.lower() not in terms:
            raise InputError(f"{subject}: {levels.formula} has no term {term!r}; {suggest(term, terms)}")
    if is_sum and len(levels.terms) < len(terms):
        raise InputError(f"{subject}: {levels.formula} needs the terms {' and '.join(terms)}")

    attrs = {
        "long_name": "model level",
        "formula_terms": " ".join(f"{term}: {name}" for term, name in levels.terms.items()),
        FORMULA_ATTRIBUTE: levels.formula,
        ROLE_ATTRIBUTE: "level",
    }
    if not is_sum:
        attrs["standard_name"] = levels.formula
    numbers = xr.Variable(levels.dimension, np.arange(dataset.sizes[levels.dimension]), attrs)
    return dataset.assign_coords({f"{levels.dimension}_{levels.formula}": numbers})


def _with_staggered_positions(dataset: xr.Dataset, dim: str, centres: str, offset: float) -> xr.Dataset:
    """Return the Dataset with each horizontal coordinate of the `centres` moved to the points along `dim`."""
    moved = {}
    for name, variable in dataset.variables.items():
        role = role_of(name, variable)
        if role not in (*EASTWARD, *NORTHWARD) or centres not in variable.dims or "member" in variable.dims:
            continue
        values = variable.values
        if role is Role.LONGITUDE:  # so that no step crosses the date line
            values = np.unwrap(values, period=360, axis=variable.dims.index(centres))
        points = np.arange(dataset.sizes[dim]) + offset
        field = interpolate_along(xr.Variable(variable.dims, values), centres, points)
        dims = [dim if other == centres else other for other in field.dims]
        attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        moved[f"{name}_at_{dim}"] = xr.Variable(dims, field.values, attrs | {ROLE_ATTRIBUTE: role.value})
    return dataset.assign_coords(moved)


def described_masks(dataset: xr.Dataset, description: Description) -> dict[str, str | bool]:
    """Return the mask of each variable for which the description names one, or False for none."""
    return {
        name: entry.mask
        for entry in description.variables
        if entry.mask is not None
        for name in names_meant(entry, dataset.variables)
        if name != entry.mask
    }


def names_needed(description: Description, variables: Mapping[Any, xr.Variable]) -> set[str]:
    """Return the variables that the description uses to place or mask the state."""
    names = {entry.index for entry in description.dimensions if isinstance(entry.index, str)}
    for entry in description.variables:
        names.update(entry.coordinates or ())
        if isinstance(entry.mask, str):
            names.add(entry.mask)
        if entry.role not in (None, "category"):
            names.update(names_meant(entry, variables))
    names.update(vector.angle for vector in description.vectors if vector.angle is not None)
    for levels in description.levels:
        names.update((*levels.terms.values(), *levels.only_if))
    return names


def check_all_found(
    description: Description, variables: Mapping[Any, xr.Variable], dims: Iterable[Hashable], where: str
) -> None:
    """Refuse a description that speaks of a variable or a dimension which is in none of the files."""
    created = [entry.name for entry in description.variables if entry.values is not None]
    for entry in description.variables:
        missing = [name for name in entry.coordinates or () if name not in (*variables, *created)]
        if entry.values is None and not any(matches(entry.name, name) for name in variables):
            missing.append(entry.name)
        if missing:
            raise InputError(
                f"{description.source}: {where} has no variable {missing[0]!r}; "
                f"{suggest(missing[0], variables)}"
            )

    dims = list(dims)
    for entry_of_dim in description.dimensions:
        for name in filter(None, (entry_of_dim.name, entry_of_dim.centres)):
            if not has_dimension(name, dims):
                raise InputError(
                    f"{description.source}: {where} has no dimension {name!r}; {suggest(name, dims)}"
                )


def in_file_layout(
    values: xr.Variable,
    name: str,
    file: xr.Dataset,
    description: Description,
    periodic_dims: Iterable[Hashable],
) -> np.ndarray:
    """Return one member's values of a variable in the shape and order that its `file` has them.

    What is no part of the state is NaN, which stands for "as it was". Along the `periodic_dims`, the ghost
    cells are copies of the far side.
    """
    stored = file.variables[name]
    region: list[int | slice] = []
    kept_dims = []
    padding = []
    for dim, size in stored.sizes.items():
        entry = description.dimension(dim)
        if entry.index is not None:
            region.append(position_along(str(dim), size, file, description, str(file.encoding["source"])))
        elif dim not in values.dims and size == 1:  # the member dimension
            region.append(0)
        else:
            before, after = (0, 0) if dim in periodic_dims else entry.ghost_cells
            region.append(slice(before, size - after))
            padding.append(entry.ghost_cells if dim in periodic_dims else (0, 0))
            kept_dims.append(dim)

    whole = np.full(stored.shape, np.nan, dtype=np.result_type(values.dtype, np.float32))
    state = values.transpose(*kept_dims).values if set(kept_dims) == set(values.dims) else None
    if state is not None and padding:
        state = np.pad(state, padding, mode="wrap")
    if state is None or state.shape != whole[tuple(region)].shape:
        raise InputError(
            f"{name!r} has dimensions {dict(values.sizes)} but {dict(stored.sizes)} in "
            f"{file.encoding['source']}; a restart file needs the whole grid"
        )
    whole[tuple(region)] = state
    return whole
