"""The record of how a state variable lies in space and time, and of how an observation of it is placed.

`detection` makes these records, and `interpolation` takes the steps. A "locator" turns positions along some
dimensions into interpolation weights; see `locators`.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from xdarn.grids.horizontal import HorizontalGrid
from xdarn.grids.locators import AxisLocator, Locator
from xdarn.grids.vertical import VaryingLevels


@dataclass
class PlacementStep:
    """One step of placing an observation: finding it along time, say, or along the two horizontal axes."""

    #: Alternative locators, best first. Each observation goes to the first for which it has a position.
    locators: list[Locator]
    #: Whether an observation may have a position for none of them, as along a dimension of length 1.
    optional: bool
    #: Whether the step is along time, so that an observation beyond it is outside the window, not the grid.
    in_time: bool = False
    #: What to add to the error message, if the table has the columns for none of the locators.
    hint: str = ""


@dataclass
class VariableGrid:
    """How one state variable lies in space and time."""

    #: The variable's dimensions, without `member`.
    sizes: dict[str, int]
    #: Its horizontal grid, if a pair of coordinates gives one, such as longitude and latitude.
    horizontal: HorizontalGrid | None = None
    #: Otherwise, the independent axes of the plane that it lies on. With neither, it has no position.
    axes: list[AxisLocator] = field(default_factory=list)
    #: Its vertical coordinates, best first.
    levels: list[AxisLocator | VaryingLevels] = field(default_factory=list)
    #: The steps that place an observation along all its dimensions, in the order in which they are taken.
    steps: list[PlacementStep] = field(default_factory=list)
    #: The dimension of its levels.
    vertical_dim: str | None = None
    #: Why its coordinates cannot be used. This is raised as an error only when they are needed.
    fault: str | None = None

    def __str__(self) -> str:
        """Describe the grid, as in "rectilinear on the sphere at lon, lat; levels by depth; time by time"."""
        if self.fault is not None:
            return f"unusable coordinates ({self.fault})"

        parts = [self._describe_horizontal()]
        if self.levels:
            names = dict.fromkeys(locator.coordinates[0].name for locator in self.levels)
            parts.append(f"levels by {' or '.join(names)}")

        described = {self.horizontal, *self.axes, *self.levels}
        for step in self.steps:
            if not step.optional and described.isdisjoint(step.locators):
                name = step.locators[0].coordinates[0].name
                parts.append(f"time by {name}" if step.in_time else f"selected by {name}")
        return "; ".join(parts)

    def _describe_horizontal(self) -> str:
        if self.horizontal is not None:
            return f"{self.horizontal.kind} at {', '.join(self.horizontal.names)}"
        if not self.axes:
            return "no horizontal position"
        names = [
            f"{axis.name} (periodic)" if "modulo" in axis.variable.attrs else axis.name for axis in self.axes
        ]
        return f"on a plane at {', '.join(names)}"
