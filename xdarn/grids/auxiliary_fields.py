"""Recognising the fields that help to locate a state's values, by a description or by their standard names.

These are the height of the ground, the sea level and the sea floor, surface pressure, the thickness of
layers, and the angle by which the grid is turned.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from xdarn.descriptions.form import ROLE_ATTRIBUTE
from xdarn.grids.roles import attribute, described_roles
from xdarn.grids.staggering import fits
from xdarn.grids.units import convert, convertible

#: Standard gravity in m s-2.
GRAVITY = 9.80665

#: A regular expression that matches nothing.
_NEVER = "(?!)"


class AuxiliaryField(NamedTuple):
    """A kind of field, such as the height of the ground, and how to recognise it in a Dataset."""

    #: Its role in a description.
    role: str
    #: A regular expression for its CF standard names.
    standard_names: str = _NEVER
    #: A regular expression for further names in lower case, which only the context makes likely.
    names: str = _NEVER
    #: The units in which it is wanted.
    units: str = "m"
    #: Units of other quantities that stand for it, each with how many of them make one of `units`.
    proxy_units: tuple[tuple[str, float], ...] = ()

    def rank(self, name: str, variable: xr.Variable) -> int | None:
        """Return how surely a variable is this field, or None if it is not.

        0 means that the user said so, 1 that it has the standard name, and 2 that it has a known name.
        A variable that is not numeric, or whose units do not convert, gives None.
        """
        has_role = self.role in described_roles(name, variable)
        if ROLE_ATTRIBUTE in variable.attrs:
            if not has_role:
                return None
            rank = 0
        elif re.fullmatch(self.standard_names, attribute(variable, "standard_name")):
            rank = 1
        elif has_role or re.fullmatch(self.names, name.lower()):
            rank = 2
        else:
            return None

        if variable.dtype.kind not in "fiu" or not self.scale(variable):
            return None
        return rank

    def scale(self, variable: xr.Variable) -> float | None:
        """Return the factor that converts a variable to `units`, or None if there is none."""
        stated = attribute(variable, "units").split(" MSL")[0]  # as in "meters MSL"
        for units, per_wanted_unit in ((self.units, 1.0), *self.proxy_units):
            if convertible(stated, units):
                return float(convert(1.0, stated, units, difference=True, what="")) / per_wanted_unit
        return None

    def converted(self, variable: xr.Variable) -> xr.Variable:
        """Return a variable converted to `units`, or unchanged if it cannot be."""
        scale = self.scale(variable)
        return variable if scale in (1, None) else variable * scale

    def name_in(
        self, dataset: xr.Dataset, sizes: Mapping[str, int], without: str | None = None
    ) -> str | None:
        """Return the name of the variable that is likeliest to be this field, if there is one.

        It must lie on a grid of these `sizes`, or a staggered one, and lack the dimension `without`.
        """
        ranks = {}
        for name, variable in dataset.variables.items():
            rank = self.rank(str(name), variable)
            is_axis = variable.dims == (name,)
            if rank is not None and not is_axis and without not in variable.dims and fits(variable, sizes):
                ranks[str(name)] = rank
        return min(ranks, key=lambda name: ranks[name], default=None)

    def find(
        self, dataset: xr.Dataset, sizes: Mapping[str, int], without: str | None = None
    ) -> xr.Variable | None:
        """Return the variable that `name_in` chooses, converted to `units`."""
        name = self.name_in(dataset, sizes, without)
        return None if name is None else self.converted(dataset.variables[name])


GROUND = AuxiliaryField(
    role="ground",
    standard_names="surface_altitude|surface_geopotential|surface_height_above_geopotential_datum",
    proxy_units=(("m2 s-2", GRAVITY),),
)
SEA_LEVEL = AuxiliaryField(
    role="sea_level",
    standard_names=(
        "sea_surface_(height|elevation)(_above_(geoid|mean_sea_level|geopotential_datum|sea_level))?"
    ),
)
SEA_FLOOR = AuxiliaryField(
    role="sea_floor",
    standard_names="sea_floor_depth(_below_(geoid|mean_sea_level|geopotential_datum|sea_level|sea_surface))?",
)
SURFACE_PRESSURE = AuxiliaryField(role="surface_pressure", standard_names="surface_air_pressure", units="Pa")
#: The air temperature 2 m above the ground.
SCREEN_TEMPERATURE = AuxiliaryField(role="screen_temperature", units="K")
#: The thickness of an ocean's layers. Some models store it as a pressure, at 9806 Pa to the metre, and those
#: without the Boussinesq approximation as a mass.
THICKNESS = AuxiliaryField(
    role="thickness",
    standard_names="cell_thickness|ocean_layer_thickness",
    proxy_units=(("Pa", 9806.0), ("kg m-2", 1035.0)),
)

# The angle from east to the grid's x axis, anticlockwise. A model stores it, or its cosine and sine.
ANGLE = AuxiliaryField(role="angle", standard_names="angle_of_rotation_from_east_to_x", units="radian")
COSINE = AuxiliaryField(role="cosine", units="1")
SINE = AuxiliaryField(role="sine", units="1")

#: The fields that give levels or directions, and that no forecast changes.
FIXED_FIELDS = (GROUND, SEA_FLOOR, ANGLE, COSINE, SINE)
#: Those that a forecast does change.
EVOLVING_FIELDS = (SEA_LEVEL, SURFACE_PRESSURE, THICKNESS)
