"""Finding the fields that place a column: the ground, the sea's surface and floor, thickness and angle."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from xdarn.grids.roles import attribute
from xdarn.grids.staggering import fits
from xdarn.grids.units import convert, convertible

GRAVITY = 9.80665


class Landmark(NamedTuple):
    """A kind of field: its CF standard names, its usual names in lower case, and its units.

    `proxies` are other units that it comes in, each with how many of them make one of `units`.
    """

    standard_names: str
    names: str
    units: str = "m"
    proxies: tuple[tuple[str, float], ...] = ()

    def rank(self, name: str, variable: xr.Variable) -> int | None:
        """0 if the variable declares itself to be this, 1 if it is merely named so, and otherwise None."""
        standard_name = attribute(variable, "standard_name")
        declared = re.fullmatch(self.standard_names, standard_name)
        spelt = re.fullmatch(self.names, name.lower())
        usable = (declared or spelt) and variable.dtype.kind in "fiu" and self.scale(variable)
        return int(not declared) if usable else None

    def scale(self, variable: xr.Variable) -> float | None:
        """The factor that takes the variable to `units`, if there is one."""
        given = attribute(variable, "units").split(" MSL")[0]
        for units, each in ((self.units, 1.0), *self.proxies):
            if convertible(given, units):
                return float(convert(1.0, given, units, difference=True, what="")) / each
        return None

    def measured(self, variable: xr.Variable) -> xr.Variable:
        """The variable in `units`."""
        scale = self.scale(variable)
        return variable if scale in (1, None) else variable * scale

    def name_in(
        self, dataset: xr.Dataset, sizes: Mapping[str, int], without: str | None = None
    ) -> str | None:
        """The likeliest such field among those that fit `sizes` and lack the dimension `without`."""
        ranks = {
            str(name): rank
            for name, variable in dataset.variables.items()
            if (rank := self.rank(str(name), variable)) is not None
            and without not in variable.dims
            and variable.dims != (name,)
            and fits(variable, sizes)
        }
        return min(ranks, key=ranks.__getitem__, default=None)

    def find(
        self, dataset: xr.Dataset, sizes: Mapping[str, int], without: str | None = None
    ) -> xr.Variable | None:
        """That field, in `units`."""
        name = self.name_in(dataset, sizes, without)
        return None if name is None else self.measured(dataset.variables[name])


GROUND = Landmark(
    "surface_altitude|surface_geopotential|surface_height_above_geopotential_datum",
    "hgt|hgt_m|hgtsfc|orog|orography|ter|terrain|hsurf|topography_c|phis|surface_altitude",
    proxies=(("m2 s-2", GRAVITY),),
)
SEA_LEVEL = Landmark(
    "sea_surface_(height|elevation)(_above_(geoid|mean_sea_level|geopotential_datum|sea_level))?",
    "zeta|ssh|sshn|zos|sossheig|sfc|ave_ssh|surf_el",
)
SEA_FLOOR = Landmark(
    "sea_floor_depth(_below_(geoid|mean_sea_level|geopotential_datum|sea_level|sea_surface))?",
    "deptho|depth_ocean|bottomdepth|bathy_meter|bathy_metry",
)
SURFACE_PRESSURE = Landmark("surface_air_pressure", "ps|sp|aps|psfc|pressfc|surface_pressure", "Pa")
SCREEN_TEMPERATURE = Landmark("(?!)", "t2|t2m|2t|tas|trefht|tmp2m|t_2m", "K")
# HYCOM counts 9806 Pa to the metre, and MOM6 without the Boussinesq approximation stores mass.
THICKNESS = Landmark(
    "cell_thickness|ocean_layer_thickness",
    "h|thkcello|thknss|layer_?thickness|timemonthly_avg_layerthickness|dp",
    proxies=(("Pa", 9806.0), ("kg m-2", 1035.0)),
)
# From east to the grid's x, anticlockwise: in ROMS, POP and CICE; in WRF and MITgcm.
ANGLE = Landmark("angle_of_rotation_from_east_to_x", "angle", "radian")
COSINE, SINE = Landmark("(?!)", "cosalpha|(angle)?cs", "1"), Landmark("(?!)", "sinalpha|(angle)?sn", "1")
FIXED = (GROUND, SEA_FLOOR, ANGLE, COSINE, SINE)
LANDMARKS = (*FIXED, SEA_LEVEL, SURFACE_PRESSURE, THICKNESS)
