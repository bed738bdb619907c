"""What is prepared once for a filter, a grid and some observations, however many analyses follow."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdarn.analysis.method import Learnt as Learnt
from xdarn.analysis.method import Method
from xdarn.analysis.stages import LimitAndRound
from xdarn.grids.directions import direction_warnings
from xdarn.operators.base import OperatorLike, as_operator
from xdarn.operators.network import get_or_compute
from xdarn.operators.observing import Observing
from xdarn.state.limits import limits_on_grid
from xdarn.state.space import StateSpace

T = TypeVar("T")


@dataclass(eq=False)
class Setup:
    """A filter's method, checked against a state's grid and all the observations of an analysis or a run."""

    method: Method
    ensemble: xr.Dataset
    observations: xr.Dataset
    operator: OperatorLike | None = None
    synthetic: bool = False  # a twin's observations, which need no check of their units or positions
    scored: bool = True  # whether anyone will read the diagnostics of each observation
    row_numbers: np.ndarray | None = None  # the rows' numbers in the user's table, if these are a selection

    space: StateSpace = field(init=False)  # the state's layout, its blocks and its climatology
    observing: Observing = field(init=False)  # the observations, with H bound to the grid
    finish: LimitAndRound | None = field(init=False)  # the last stage of each analysis, if one is needed
    notes: list[str] = field(init=False)  # warnings that hold for every analysis
    _cache: dict[Hashable, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        method = self.method

        # Nudging may localise its covariance even where the filter itself is global.
        nudging_radii = method.radii
        if method.nudging is not None:
            nudging_radii = method.nudging._radii(method.radii)
        vertical_radius = method.radii.vertical
        if vertical_radius is None:
            vertical_radius = nudging_radii.vertical

        self.space = space = StateSpace(
            self.ensemble,
            method.climatology,
            updated=method.variables,
            vertical_radius=vertical_radius,
            fewest=method.fewest_members,
            transforms=method.transforms,
            parameters=method.parameters,
            is_global=not (method.radii.given or nudging_radii.given),
        )
        space.check_names(method.limits, "limits")
        #: The filter's limits within the variables' valid ranges, each end a number or an array.
        self.limits = limits = limits_on_grid(method.limits, self.ensemble, space.layout)
        space.check_radii(method.radii)
        space.check_radii(nudging_radii)

        #: The filter's radii, without the vertical one if the state has no levels.
        self.radii = method.radii if space.tiling.vertical else method.radii._replace(vertical=None)

        operator = as_operator(self.operator, self.observations)
        self.observing = Observing(self.observations, operator, space, localised=nudging_radii.given)

        self.finish = None
        if limits or not space.layout.is_float64:
            self.finish = LimitAndRound(space.tiling, limits)

        if isinstance(method.damping, Mapping):
            space.check_names(method.damping, "damping")
        by_instrument: list[tuple[str, Iterable[str]]] = [
            ("bias", method.bias or ()),
            ("anchors", method.anchors),
            ("error_correlation", method.error_correlation),
        ]
        for radii in (method.radii, nudging_radii):
            for setting, radius in zip(("radius", "vertical_radius"), radii, strict=True):
                by_instrument.append((setting, radius if isinstance(radius, Mapping) else ()))

        self.notes = []
        for setting, names in by_instrument:
            self.notes += self.observing.check_names(names, setting)
        if method.radii.given:
            self.notes += space.unplaced_warnings()
        if not self.synthetic:
            self.notes += self.observing.position_warnings(method.radii)
        if method.climatology is not None:
            self.notes += direction_warnings(method.climatology, "climatology", "in a climatology")

    def prepared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, which depends only on the grid, and so is computed once."""
        return get_or_compute(self._cache, key, make)

    def following(self, state: np.ndarray | xr.Dataset) -> Setup:
        """Return the setup for a later state: this one, unless the model has moved the grid or its levels."""
        if isinstance(state, np.ndarray) or not self.space.has_moved(state):
            return self
        moved = replace(self, ensemble=state)
        moved.space.take_over_from(self.space)
        return moved
