"""Finding how a state gives levels that differ from column to column.

A model may store them as a field, give a formula for them (see `parametric`), split them into a base state
and a perturbation, or store the interfaces or the thicknesses of its layers. Whichever it does, the result is
a `LevelDefinition`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.descriptions.form import FORMULA_ATTRIBUTE, ROLE_ATTRIBUTE, has_dimension
from xdarn.descriptions.known import known_models
from xdarn.grids import formulas, layers, parametric
from xdarn.grids.auxiliary_fields import (
    EVOLVING_FIELDS,
    FIXED_FIELDS,
    GROUND,
    SEA_FLOOR,
    SEA_LEVEL,
    SURFACE_PRESSURE,
    THICKNESS,
    AuxiliaryField,
)
from xdarn.grids.coordinates import Coordinate, units_of
from xdarn.grids.level_definition import (
    DERIVED_DEPTH,
    DERIVED_HEIGHT,
    DERIVED_PRESSURE,
    ZERO,
    LevelDefinition,
    rescaled,
)
from xdarn.grids.locators import AxisLocator
from xdarn.grids.roles import (
    LENGTHS,
    PHYSICAL,
    Origin,
    Role,
    attribute,
    described_roles,
    formula_terms,
    role_of,
)
from xdarn.grids.staggering import fits, stem
from xdarn.grids.units import convert

#: For levels that a model stores as a base state and a perturbation: what the formula gives, and how.
SUM_FORMULAS = {
    "pressure_sum": (DERIVED_PRESSURE, formulas.base_plus_perturbation),
    "geopotential_sum": (DERIVED_HEIGHT, formulas.height_of_geopotential_sum),
}

# These regular expressions are for names in lower case.
#: The vertical dimensions of layered ocean models.
_LAYER_DIM = re.compile(r"layers?|zl|nvertlevels|k|kdm")
#: Heights that only ocean models store.
_HEIGHT_IN_SEA = re.compile(r"zcor|zcoordinates|zmid|z_rho|z_w|e")
_SALINITY_NAME = re.compile("sal(t|n|in|inity)?|so")
#: In the description of a thickness, these words say that it is not that of a layer of the sea.
_NOT_SEA_WATER = re.compile(r"(\b|_)ice|snow|soil|atmos")


def auxiliary_field_names(dataset: xr.Dataset, *, fixed: bool = False) -> set[str]:
    """Return the variables from which levels or directions follow, though no attribute points to them.

    With `fixed`, return only those that no forecast changes, and which may therefore come from a grid file.
    """
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    kinds = FIXED_FIELDS if fixed else (*FIXED_FIELDS, *EVOLVING_FIELDS)
    names = {
        name
        for name, variable in variables.items()
        if any(kind.rank(name, variable) is not None for kind in kinds)
    }
    # lnsp is the logarithm of the surface pressure, and nv holds the corners of a mesh's triangles.
    terms = {"lnsp", "nv", *(name for entry in known_models().levels for name in entry.terms.values())}
    terms &= set(variables)
    if fixed:
        for name, variable in variables.items():
            roles = described_roles(name, variable)
            if "fixed" in roles and (name in terms or "height" in roles):
                names.add(name)
        return names | (terms & {"nv"})

    for name, variable in variables.items():
        if variable.ndim > 1 and _is_level_field(name, variable, role_of(name, variable), dataset):
            names.add(name)
    if "e" in variables and "zi" in dataset.dims:  # MOM6's interfaces
        names.add("e")
    return names | terms


def _is_level_field(name: str, variable: xr.Variable, role: Role | None, dataset: xr.Dataset) -> bool:
    """Return whether a variable with this `role` can be trusted to be a height, a depth or a pressure."""
    if role not in PHYSICAL:
        return False
    if ROLE_ATTRIBUTE in variable.attrs:
        return True
    for entry in known_models().levels:
        if entry.terms.get("perturbation") == name and has_dimension(entry.dimension, variable.dims):
            return False

    # A p or z that says nothing about itself could be anything.
    describes_itself = (
        name in dataset.coords or "standard_name" in variable.attrs or "units" in variable.attrs
    )
    return describes_itself or len(name) > 1


def _is_in_sea(coordinate: Coordinate) -> bool:
    return coordinate.role is Role.DEPTH or _HEIGHT_IN_SEA.fullmatch(coordinate.name.lower()) is not None


class _LayerThickness(NamedTuple):
    """The thickness of a sea's layers, as the state holds it."""

    field: xr.Variable
    #: The factor that converts it to metres.
    scale: float
    #: Whether the top layer is stored first.
    top_first: bool


@dataclass(frozen=True, eq=False)
class VerticalCoordinateFinder:
    """Finds the definitions of the levels of one state variable."""

    dataset: xr.Dataset
    #: The role of each variable of the Dataset.
    roles: Mapping[str, Role | None]
    #: The state variable's dimensions, without `member`.
    sizes: Mapping[str, int]
    #: The one of them that is vertical.
    dim: str
    #: The one-dimensional heights, depths and pressures along `dim`.
    axes: Sequence[AxisLocator]
    #: The names in the state variable's attribute `coordinates`.
    listed_coordinates: set[str]

    def definitions(self) -> list[LevelDefinition]:
        """Return every definition that fits the variable, best first."""
        candidates = [
            *self._stored_levels(),
            *parametric.cf_definitions(self.dataset, self.dim, self.sizes),
            *self._split_levels(),
            *self._levels_between_interfaces(),
            *self._levels_from_thicknesses(),
        ]
        definitions = [definition for definition in candidates if self._fits(definition)]
        definitions.sort(key=lambda definition: definition.coordinate.name not in self.listed_coordinates)

        # Levels that are the same in every column still gain from knowing where each column ends.
        if not any(each.outranks_axis and each.coordinate.role in LENGTHS for each in definitions):
            definitions += [*self._fixed_levels_above_floor(), *self._fixed_levels_above_ground()]
        return [self._with_column_ends(definition) for definition in definitions]

    def _fits(self, definition: LevelDefinition) -> bool:
        """Return whether a definition varies along `dim`, and its fields all lie on the variable's grid."""
        stems = {stem(str(dim)) for term in definition.terms.values() for dim in term.dims}
        return stem(self.dim) in stems and all(
            fits(field, self.sizes) for field in definition.fields.values()
        )

    # The ends of the column

    def _find(self, kind: AuxiliaryField, units: str | None) -> xr.Variable | None:
        """Return the state's field of this kind in `units`, if it has one without levels."""
        field = kind.find(self.dataset, self.sizes, without=self.dim)
        return None if field is None else rescaled(field, kind.units, units, what="")

    def _with_column_ends(self, definition: LevelDefinition) -> LevelDefinition:
        """Return a definition with the surface and the floor that other fields give, if it has none."""
        coordinate = definition.coordinate
        units = coordinate.units
        if definition.surface is not None or coordinate.is_sea_pressure:
            return definition
        if coordinate.role is Role.PRESSURE:
            return replace(definition, surface=self._find(SURFACE_PRESSURE, units) if units else None)

        ground = self._find(GROUND, units)
        sea_level = self._find(SEA_LEVEL, units)
        if sea_level is None and coordinate.name.lower().startswith("zco"):  # SCHISM
            sea_level = self._find(SEA_LEVEL._replace(names="elev|elevation"), units)

        has_only_sea_level = sea_level is not None and ground is None
        if not (definition.in_sea or _is_in_sea(coordinate) or has_only_sea_level):
            return replace(definition, surface=ground)

        floor = definition.floor
        if floor is None:
            floor = self._find(SEA_FLOOR, units)
        if floor is not None:
            floor = -abs(floor)  # a height, whichever sign it is stored with
        return replace(definition, in_sea=True, surface=sea_level, floor=floor)

    # Levels that are stored

    def _level_fields(self) -> list[tuple[Coordinate, xr.Variable]]:
        """Return the heights, depths and pressures that are stored on more than one dimension."""
        fields = []
        for name, role in self.roles.items():
            variable = self.dataset.variables[name]
            if variable.ndim > 1 and _is_level_field(name, variable, role, self.dataset):
                fields.append((Coordinate.of(name, variable, role, units_of(name, variable)), variable))
        return fields

    def _stored_levels(self) -> Iterator[LevelDefinition]:
        """Yield the fields that hold the level of each of the variable's points, best first."""

        def merit(coordinate: Coordinate, field: xr.Variable) -> tuple[bool, ...]:
            return (
                coordinate.name in self.listed_coordinates,
                "axis" in field.attrs,
                bool(coordinate.standard_name),
                set(field.dims) - {"member"} <= set(self.sizes),  # it is not staggered from the variable
                "depw" not in coordinate.name,  # NEMO's depths of the interfaces have the same dimensions
            )

        def kind(coordinate: Coordinate, field: xr.Variable) -> tuple:
            return coordinate.role, coordinate.units, coordinate.standard_name, merit(coordinate, field)

        fields = [
            (coordinate, field)
            for coordinate, field in self._level_fields()
            if self.dim in field.dims and fits(field, self.sizes)
        ]
        fields.sort(key=lambda pair: merit(*pair), reverse=True)

        for coordinate, field in fields:
            alternatives = {
                other.name: other_field
                for other, other_field in fields
                if other_field is not field and kind(other, other_field) == kind(coordinate, field)
            }
            is_listed = coordinate.name in self.listed_coordinates
            yield LevelDefinition(
                coordinate, {"level": field}, outranks_axis=is_listed, alternatives=alternatives
            )

    def _split_levels(self) -> Iterator[LevelDefinition]:
        """Yield the levels that are stored as a base state and a perturbation."""
        variables = self.dataset.variables
        candidates = [
            (attribute(variable, FORMULA_ATTRIBUTE), formula_terms(variable))
            for variable in variables.values()
            if variable.dims == (self.dim,)
        ]
        for entry in parametric.known_levels(self.dataset, self.dim):
            candidates.append((entry.formula, dict(entry.terms)))

        for formula, names in candidates:
            if formula in SUM_FORMULAS and all(name in variables for name in names.values()):
                coordinate, function = SUM_FORMULAS[formula]
                yield LevelDefinition(coordinate, {term: variables[names[term]] for term in names}, function)

    # Layers

    def _levels_between_interfaces(self) -> Iterator[LevelDefinition]:
        """Yield levels midway between stored interfaces, such as MPAS's zgrid, ICON's z_ifc and MOM6's e."""
        variables = self.dataset.variables
        fields = self._level_fields()
        if "e" in variables and "zi" in variables["e"].dims:
            fields.append((replace(DERIVED_HEIGHT, name="e"), variables["e"]))

        for coordinate, field in fields:
            if self.dim in field.dims:
                continue
            for dim, size in field.sizes.items():
                # Interfaces lie along a dimension of their own, which is one longer than that of the layers.
                if dim not in (*self.sizes, "member") and size == self.sizes[self.dim] + 1:
                    yield self._midway_between(coordinate, field, interface_dim=str(dim))

    def _midway_between(
        self, coordinate: Coordinate, interfaces: xr.Variable, interface_dim: str
    ) -> LevelDefinition:
        """Return the levels of the layers between `interfaces`, whose outermost are the column's ends."""
        layer_dims = tuple(self.dim if dim == interface_dim else dim for dim in interfaces.dims)
        first = interfaces.isel({interface_dim: slice(None, -1)})
        second = interfaces.isel({interface_dim: slice(1, None)})
        first.dims = layer_dims  # renamed in place, since making a new Variable would read the file
        second.dims = layer_dims

        in_sea = _is_in_sea(coordinate)
        definition = LevelDefinition(
            coordinate,
            {"first": first, "second": second},
            formulas.midway,
            in_sea=in_sea,
            outranks_axis=coordinate.name == "e",
        )
        is_altitude = coordinate.role is Role.HEIGHT and coordinate.origin is not Origin.SURFACE
        if not (in_sea or is_altitude):
            return definition

        upward_sign = -1 if coordinate.role is Role.DEPTH else 1
        derive = partial(layers.ends_from_interfaces, dim=self.dim, upward_sign=upward_sign, in_sea=in_sea)
        return replace(definition, surface=ZERO, derive=derive)  # `derive` replaces this surface

    def _levels_from_thicknesses(self) -> Iterator[LevelDefinition]:
        """Yield the depths of MOM6's, HYCOM's or MPAS-Ocean's layers, unless an axis gives true depths."""
        for axis in self.axes:
            if role_of(axis.name) is Role.DEPTH or axis.coordinates[0].standard_name:
                return
        thickness = self._layer_thickness()
        if thickness is None:
            return

        derive = partial(
            layers.depths_from_thicknesses, dim=self.dim, scale=thickness.scale, top_first=thickness.top_first
        )
        depth = replace(DERIVED_DEPTH, origin=Origin.SURFACE)
        yield LevelDefinition(depth, {"level": thickness.field}, in_sea=True, derive=derive)

    def _layer_thickness(self) -> _LayerThickness | None:
        """Return the thickness of the layers, if the state holds it and they begin at a sea's surface."""
        top_first = True
        if self.axes:
            axis = self.axes[0]
            depths = np.abs(axis.values)
            if depths[0] > depths[-1]:
                top_first = False
                depths = depths[::-1]
            # The middle of a layer that begins at the surface is at most half as deep as that of the next.
            if axis.role is Role.PRESSURE or (len(depths) > 1 and depths[0] * 2 > depths[1]):
                return None

        for name, field in self.dataset.variables.items():
            if self._is_layer_thickness(str(name), field):
                return _LayerThickness(field=field, scale=THICKNESS.scale(field) or 1.0, top_first=top_first)
        return None

    def _is_layer_thickness(self, name: str, field: xr.Variable) -> bool:
        """Return whether a variable is the thickness of the sea's layers along `dim`."""
        if self.dim not in field.dims or (name == "h" and field.ndim == 1) or not fits(field, self.sizes):
            return False
        description = f"{attribute(field, 'long_name')} {attribute(field, 'standard_name')}".lower()
        rank = THICKNESS.rank(name, field)
        if rank == 0:  # the user said so
            return True
        if rank is None or _NOT_SEA_WATER.search(description):
            return False

        # An h or a dp may well be something else, so those names need more evidence.
        if name not in ("h", "H", "dp", "DP") or "standard_name" in field.attrs:
            return True
        if name == "h":
            on_layers = _LAYER_DIM.fullmatch(self.dim.lower()) is not None
            return "thickness" in description or (on_layers and not description.strip())
        if name == "dp":  # HYCOM's
            has_salinity = any(_SALINITY_NAME.fullmatch(other.lower()) for other in self.roles)
            return has_salinity and (self.dim == "kdm" or "layer thickness" in description)
        return False

    # Levels that are the same in every column

    def _fixed_levels_above_floor(self) -> Iterator[LevelDefinition]:
        """Yield a sea's fixed levels with its floor, if that is known. They need not be masked below it."""
        for axis in self.axes:
            if axis.role not in LENGTHS or axis.variable.size < 2:
                continue
            heights = axis.values if axis.role is Role.HEIGHT else -axis.values
            if (heights > 0).any():
                continue

            coordinate = axis.coordinates[0]
            definition = LevelDefinition(coordinate, {"level": axis.nodes({})}, surface=ZERO, in_sea=True)
            floor = self._find(SEA_FLOOR, coordinate.units)
            if floor is not None and floor.ndim:
                yield replace(definition, floor=-abs(floor))
                continue

            thickness = self._layer_thickness()
            if thickness is not None and thickness.field.ndim > 1:
                scale = float(convert(thickness.scale, "m", coordinate.units, what=axis.name))
                derive = partial(layers.floor_from_thicknesses, dim=self.dim, scale=scale)
                yield replace(definition, floor=thickness.field, derive=derive)

    def _fixed_levels_above_ground(self) -> Iterator[LevelDefinition]:
        """Yield fixed heights that say what they count from, with the ground, if that is known.

        An observation can then give its height above either the ground or the datum.
        """
        for axis in self.axes:
            coordinate = axis.coordinates[0]
            if coordinate.role is not Role.HEIGHT or coordinate.origin is None:
                continue
            if axis.variable.size > 1 and (axis.values > 0).any():
                ground = self._find(GROUND, coordinate.units)
                if ground is not None:
                    yield LevelDefinition(coordinate, {"level": axis.nodes({})}, surface=ground)
