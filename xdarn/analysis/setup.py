"""What is prepared once for a filter, a grid and some observations, however many analyses follow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import xarray as xr

from xdarn.analysis.departures import Departures
from xdarn.analysis.observed import Observed
from xdarn.analysis.stages import Finish, Inflate, Relax, Rule
from xdarn.analysis.verdict import Verdict
from xdarn.grids.directions import taken_as_numbers
from xdarn.grids.localisation import AUTO, Radii
from xdarn.operators.base import OperatorLike, as_operator
from xdarn.operators.observing import Observing
from xdarn.state.ranges import within_valid_ranges
from xdarn.state.space import StateSpace
from xdarn.state.support import State
from xdarn.state.transforms import Transforms

#: What one analysis hands to the next, by the names that it has in the diagnostics.
Learnt = Mapping[str, np.ndarray]


class Inflation(Protocol):
    def _start(self, setup: Setup, learnt: Learnt) -> Learnt:
        """What it carries into an analysis, given what the one before learnt, if anything."""

    def _inflate(self, setup: Setup, observed: Observed, learnt: Learnt) -> Inflate: ...


class Nudging(Protocol):
    def _radii(self, of_filter: Radii) -> Radii:
        """Where the taper on its covariance reaches zero."""

    def _nudge(
        self, setup: Setup, departures: Departures, inflate: Inflate, state: State
    ) -> tuple[State, Verdict]:
        """The analysed `state` held within its residual bounds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """A filter's settings as the pipeline uses them.

    With `bounded`, its updates bring a `verdict`. `covariance` has the weights of ensemble and climatology
    in a filter that is a hybrid by itself. With `kalman`, they give each column the mean and variance of the
    Kalman filter under the tapered errors. Its `effort` for a column is measured in the LETKF's.
    """

    update: Callable[[Departures], Rule]
    radii: Radii
    inflation: Inflation
    relax: Relax
    rotate: bool
    nudging: Nudging | None
    bounded: bool
    kalman: bool
    effort: float
    climatology: xr.Dataset | None
    outlier_threshold: float | None
    limits: Mapping[str, tuple[float | None, float | None]]
    variables: Sequence[str] | None
    fewest_members: int
    seed: int
    learns_errors: bool
    hybrid_weight: float | str
    covariance: tuple[float, float] | None
    transforms: Transforms
    parameters: Sequence[str]

    @cached_property
    def chooses(self) -> bool:
        return self.learns_errors or AUTO in (*self.radii, self.hybrid_weight)

    @cached_property
    def is_kalman(self) -> bool:
        """Whether that holds of the relaxed state too, in its own units, but for `relax.inflation`."""
        return self.kalman and not (self.relax.rtpp or self.relax.rtps or self.transforms or self.parameters)

    def weights(self, hybrid_weight: float) -> tuple[float, float]:
        """Of ensemble and climatology in the covariance of the mean."""
        return self.covariance or (1.0, hybrid_weight)


@dataclass(eq=False)
class Setup:
    """A method checked against a state's grid and all the observations of an analysis or a run.

    Observations that are `synthetic` cannot be in the wrong units. Unless they are `scored`, nobody will read
    their own diagnostics. `row_numbers` are those that the user knows them by, if they were picked out.
    """

    method: Method
    ensemble: xr.Dataset
    observations: xr.Dataset
    operator: OperatorLike | None = None
    synthetic: bool = False
    scored: bool = True
    row_numbers: np.ndarray | None = None
    space: StateSpace = field(init=False)

    def __post_init__(self) -> None:
        self.method = replace(self.method, limits=within_valid_ranges(self.method.limits, self.ensemble))
        method, radii = self.method, self.method.radii
        widest = radii if method.nudging is None else method.nudging._radii(radii)
        self.space = space = StateSpace(
            self.ensemble,
            method.climatology,
            updated=method.variables,
            vertical_radius=widest.vertical if radii.vertical is None else radii.vertical,
            fewest=method.fewest_members,
            transforms=method.transforms,
            parameters=method.parameters,
        )
        self.radii = radii if space.tiling.vertical else radii._replace(vertical=None)
        space.check_names(method.limits, "limits")
        for given in (radii, widest):
            space.check_radii(given)
        operator = as_operator(self.operator, self.observations)
        self.observing = Observing(self.observations, operator, space, localised=widest.given)
        self.finish = (
            None if space.layout.exact and not method.limits else Finish(space.tiling, method.limits)
        )
        self.notes = space.unreachable() if radii.given else []
        self.notes += [] if self.synthetic else self.observing.misplacements(radii)
        if method.climatology is not None:
            self.notes += taken_as_numbers(method.climatology, "climatology", "in a climatology")

    def following(self, state: np.ndarray | xr.Dataset) -> Setup:
        """This, or a new one if the model has moved the grid or its levels."""
        if isinstance(state, np.ndarray) or not self.space.has_moved(state):
            return self
        moved = replace(self, ensemble=state)
        moved.space.succeed(self.space)
        return moved
