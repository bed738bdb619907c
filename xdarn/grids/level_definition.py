"""The record of how a state defines levels that differ from column to column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import xarray as xr

from xdarn.grids import formulas
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.layers import NamedFields
from xdarn.grids.roles import Role
from xdarn.grids.units import convert

# The coordinates that a formula gives, where the state has no variable for them.
DERIVED_HEIGHT = Coordinate("height", Role.HEIGHT, "m", derived=True)
DERIVED_DEPTH = Coordinate("depth", Role.DEPTH, "m", derived=True)
DERIVED_PRESSURE = Coordinate("pressure", Role.PRESSURE, "Pa", derived=True)

#: A field that is zero everywhere.
ZERO = xr.Variable((), 0.0)


@dataclass(frozen=True, eq=False)
class LevelDefinition:
    """Levels as a formula of some of the state's fields. The module `vertical` evaluates it."""

    #: What the formula gives.
    coordinate: Coordinate
    #: The formula's arguments, by name.
    terms: NamedFields
    formula: formulas.LevelFunction = formulas.as_stored
    # The ends of the column, where they are known: as heights in the coordinate's units, or as pressures.
    surface: xr.Variable | None = None
    floor: xr.Variable | None = None
    #: Whether the column is water, so that the surface is its top and not its bottom.
    in_sea: bool = False
    #: Work on large fields that is put off until levels are needed. It is given the ensemble means of
    #: `fields`, and returns those to replace or add, with a "thickness" if layers can vanish. See `layers`.
    derive: Callable[[NamedFields], NamedFields] | None = None
    #: Whether these levels are truer than a one-dimensional coordinate of the same kind (a nominal one).
    outranks_axis: bool = True
    #: Other stored fields that could as well be the levels, by name. A warning is given if they differ.
    alternatives: NamedFields = field(default_factory=dict)

    @property
    def fields(self) -> NamedFields:
        """The terms, together with the "surface" and the "floor" where those are known."""
        ends = {"surface": self.surface, "floor": self.floor}
        return self.terms | {name: end for name, end in ends.items() if end is not None}


def rescaled(length: xr.Variable, source: str, target: str | None, what: str) -> xr.Variable:
    """Return a field of lengths or pressures in other units. If they are the same, it is not even read."""
    scale = float(convert(1.0, source, target, what=what))
    return length if scale == 1 else length * scale
