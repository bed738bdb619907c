"""The parameters of a calibration from step to step, and what the forward model predicts from them.

The forward model takes one of two forms. A function or a program needs the whole ensemble, so every step
updates all the parameters. An observation operator or a matrix reads only some of them, its "stencil", so
only those are updated at each step, and the rest once at the end.

A "stage" is a function that changes the parameters one "patch", or block of columns, at a time; see
`state.columns`. A parameter's "flat position" is its index in a member, with all variables flattened.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xdarn.analysis.update import AppliedUpdate
from xdarn.core.members import split
from xdarn.core.svd import thin_svd
from xdarn.errors import InputError, origin
from xdarn.grids.directions import direction_warnings
from xdarn.grids.localisation import Radii
from xdarn.models.external import ExternalModel
from xdarn.observations.columns import is_live_row
from xdarn.operators.base import Fixed, Operator, OperatorLike, Stencil, as_operator
from xdarn.operators.observing import Observing
from xdarn.smoothers.forward import ForwardModel, Predictions
from xdarn.smoothers.regression import unit_rows
from xdarn.smoothers.updates import (
    FromTransformedScale,
    GlobalIncrements,
    SmootherStep,
    StageSequence,
    ToTransformedScale,
)
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.lazy import Summariser, compute_together
from xdarn.state.memory import MemoryState
from xdarn.state.space import NO_VALUES, StateSpace
from xdarn.state.support import Probe, State
from xdarn.state.transforms import Anamorphosis, Transforms
from xdarn.threads import single_blas_thread

#: The most parameters whose prior members go into the diagnostics.
_SAMPLE_SIZE = 24
#: How many of those come from a variable that is larger than that.
_SAMPLED_FROM_FIELD = 4
#: The prior's subspace leaves out directions whose singular value is under this fraction of the largest.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class StencilState:
    """Parameters of which only the stencil is kept up to date. The rest still await the `stages`."""

    #: Holds the stencil's prior values, and runs stages on them.
    probe: Probe
    #: The stencil's values now, (member, value).
    current: np.ndarray
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> StencilState:
        """Return the parameters after one more stage."""
        if isinstance(stage, SmootherStep):
            current = self.probe.run(stage, self.current)
        else:
            # `probe.run` works in blocks, but a transform tells variables apart by their place in the whole.
            support = self.probe.support
            prior = self.probe.prior
            current = stage(support.columns, prior[:, None], self.current[:, None], {})[:, 0]
            current = np.where(support.frozen, prior, current)
        return StencilState(self.probe, current, (*self.stages, stage))


#: The parameters at some point of a calibration, on their transformed scales.
ParameterState: TypeAlias = State | StencilState


class Parameters:
    """A prior ensemble, bound to the observations and the forward model.

    Members are numbered among those that hold data, so one that is wholly missing does not count.
    """

    def __init__(
        self,
        ensemble: xr.Dataset,
        observations: xr.Dataset,
        operator: OperatorLike | ExternalModel | None,
        *,
        transforms: Transforms,
        variables: Sequence[str] | None,
        radii: Radii,
        batch: int | None,
        scratch: Path | None,
    ) -> None:
        self._transforms = transforms
        self._radii = radii
        self.space = StateSpace(ensemble, None, updated=variables, vertical_radius=radii.vertical)
        self.space.check_names(transforms, "transforms")
        self.space.check_radii(radii)
        for setting, radius in (("radius", radii.horizontal), ("vertical_radius", radii.vertical)):
            if isinstance(radius, Mapping) and "instrument" not in observations.variables:
                self.space.check_names(radius, setting)

        needs_whole_ensemble = callable(operator) and not isinstance(operator, Operator)
        is_function = needs_whole_ensemble and not isinstance(operator, ExternalModel)
        if batch is not None and not is_function:
            raise InputError("batch is only for a forward model that is a function")
        if operator is None and "predicted" in observations:
            raise InputError(
                f"{origin(observations, 'observations')} brings 'predicted', but a smoother must predict "
                "anew at each step; give the forward model as the operator"
            )

        # For a function or a program, the observations are bound to a placeholder, which is never called.
        bound_operator: Any = Fixed(Stencil([], np.asarray)) if needs_whole_ensemble else operator
        self.observing = Observing(
            observations, as_operator(bound_operator, observations), self.space, localised=radii.given
        )
        #: Which observations are used, and their errors.
        self.network = self.observing.network(np.arange(observations.sizes["obs"]), ensemble)

        # The sample and the stencil are read from the prior in one pass.
        support = self.network.inputs or self.network.support
        assert support.index is not None
        self.sample_positions = _sample_positions(self.space, variables)
        try:
            self._prior, values = self.space.open(
                ensemble, np.concatenate([self.sample_positions, support.index])
            )
        except FloatingPointError as error:
            raise InputError(
                f"{origin(ensemble, 'ensemble')}: the ensemble has overflowed; is a fill value undeclared?"
            ) from error
        #: The prior members of the parameters at the flat positions `sample_positions`, for the diagnostics.
        self.sample = values[:, : len(self.sample_positions)]
        stencil_values = values[:, len(self.sample_positions) :]

        self.member_labels = self._prior.present_in(ensemble["member"].values)
        self.warnings = [
            *self._prior.notes,
            *self.observing.position_warnings(radii),
            *direction_warnings(ensemble, "ensemble", "in a smoother"),
        ]

        if self.network.function is None:  # a linear operator does without the masked values
            is_masked = ~np.isfinite(stencil_values).all(axis=0)
            if is_masked.any():
                self.network = self.network.without_masked_values(is_masked)
                stencil_values = stencil_values[:, ~is_masked]
                support = self.network.support
        self._stencil_positions = support.index

        self._forward_model: ForwardModel | None = None
        #: The prior, on its transformed scales.
        self.initial_state: ParameterState
        if needs_whole_ensemble:
            self._forward_model = ForwardModel(
                model=operator,  # type: ignore[arg-type]
                template=self._prediction_template(),
                observations=observations,
                batch=batch,
                scratch=scratch,
            )
            self.initial_state = self._prior.state
        else:
            self.initial_state = StencilState(Probe(support, stencil_values), stencil_values)

        self._anamorphosis: Anamorphosis | None = None
        if transforms:
            self._anamorphosis = Anamorphosis(self.space.tiling, transforms, support.index)
            self.initial_state = self.initial_state.apply(ToTransformedScale(self._anamorphosis))

    def _prediction_template(self) -> xr.DataArray:
        """Return the observed values with their units, and NaN for those that need no prediction."""
        table = self.observing.table
        attrs = {"units": table.units} if isinstance(table.units, str) else {}
        return xr.DataArray(
            np.where(is_live_row(self.network.status), table.value, np.nan), dims="obs", attrs=attrs
        )

    def apply_step(self, state: ParameterState, step: SmootherStep) -> ParameterState:
        """Return the parameters after a step.

        A global step does the same to every parameter. So if all are updated and in memory, it is applied to
        them in one piece, and not patch by patch. That makes ES-MDA 1.6 times as fast for 30,000 parameters
        and 100 members, and makes no difference for 1,000.
        """
        all_are_updated = all(group.updated for group in self.space.tiling.groups)
        if (
            all_are_updated
            and isinstance(state, MemoryState)
            and isinstance(step.increments, GlobalIncrements)
        ):
            current = step(state.patches[0], state.prior, state.current, {})  # it ignores the patch
            return replace(state, current=current, stages=(*state.stages, step))

        with single_blas_thread():
            return state.apply(step)

    def _untransformed(self, state: Any) -> Any:
        """Return the parameters on their own scales, as the forward model takes them."""
        if self._anamorphosis is None:
            return state
        return state.apply(FromTransformedScale(self._anamorphosis))

    def predict(self, state: ParameterState, alive: np.ndarray, iteration: int) -> Predictions:
        """Return the forward model's predictions for the members `alive`."""
        if self._forward_model is not None:
            return self._forward_model(_with_member_labels(self.ensemble(state, alive)), iteration)

        # The operator must see the values that the result will hold, so they are rounded to their own types.
        values = self._untransformed(state).current[alive]
        positions = self._stencil_positions
        for field in self.space.layout.variables.values():
            if field.dtype != np.float64:
                in_field = (positions >= field.span.start) & (positions < field.span.stop)
                values[:, in_field] = field.cast(values[:, in_field])

        if self.network.function is None:
            predicted = self.network.observer(values)
        else:
            predicted = self.network.function(values)
        if self.observing.offset is not None:
            predicted = predicted + self.observing.offset
        return Predictions(predicted, failures={})

    def ensemble(self, state: ParameterState, alive: np.ndarray) -> xr.Dataset:
        """Return the members `alive` as a Dataset like the prior. If some are gone, the rest get labels."""
        untransformed = self._untransformed(state)
        if not isinstance(untransformed, StencilState):
            whole_state = untransformed
        elif untransformed.stages:
            with single_blas_thread():
                whole_state = self._prior.state.apply(StageSequence(untransformed.stages).run)
        else:
            whole_state = self._prior.state

        members, _ = self._prior.analysis(whole_state, NO_VALUES, Summariser())
        if len(alive) == self._prior.members:
            return members
        rows_in_dataset = self._prior.present_in(np.arange(self._prior.members))[alive]
        return _with_member_labels(members).isel(member=rows_in_dataset)

    def reusable_update(self, state: ParameterState) -> AppliedUpdate | None:
        """Return the steps that led to `state`, as an update for another ensemble of the same members.

        Returns None under a radius if some variable has no position, since such an update would skip it.
        """
        localisation = self.observing.localisation(self.network, self._radii)
        if localisation is not None and self.space.unplaced_warnings():
            return None
        return AppliedUpdate(
            StageSequence([stage for stage in state.stages if isinstance(stage, SmootherStep)]),
            localisation=localisation,
            vertical_radius=self._radii.vertical,
            members=len(self.member_labels),
            present=self._prior.present,
            coordinates=self.space.coordinates,
            transforms=self._transforms,
        )

    def largest_widening(self, state: ParameterState, alive: np.ndarray) -> float:
        """Return the largest ratio of a parameter's spread to its prior's, on the scale of the update.

        Under an observation operator, only the parameters that it reads are looked at.
        """
        widening = _Widening(alive, self._anamorphosis)
        if isinstance(state, StencilState):
            assert isinstance(self.initial_state, StencilState)
            return widening.largest_ratio(self.initial_state.current, state.current)
        _, lazy_result = self._prior.analysis(state.apply(widening.stage), NO_VALUES, widening)
        return float(compute_together(lazy_result)[0]["widening"])

    def subspace_basis(self, alive: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis (member, k) for the prior's anomalies over the members `alive`.

        Each parameter's anomalies are a combination of its k columns. With fewer parameters than members,
        k is less than n - 1.
        """
        gram = _GramFactor(alive, width=min(len(alive), self.space.layout.size))
        if isinstance(self.initial_state, StencilState):
            is_updated = ~self.initial_state.probe.support.frozen
            factor = gram.factor_of(self.initial_state.current[:, is_updated])
        else:
            _, lazy_result = self._prior.analysis(self.initial_state.apply(gram.stage), NO_VALUES, gram)
            factor = compute_together(lazy_result)[0]["factor"]

        vectors, singular_values, _ = thin_svd(factor)
        return vectors[:, singular_values >= _RANK_TOLERANCE * singular_values.max(initial=0.0)]


def _with_member_labels(ensemble: xr.Dataset) -> xr.Dataset:
    """Return an ensemble that has a coordinate `member`: 0, 1, 2, ... if it had none."""
    return ensemble.assign_coords(member=ensemble["member"].variable)


@dataclass(frozen=True, eq=False)
class _GramFactor(Summariser):
    """Finds F (member, width) such that F F^T = A A^T, for the prior's anomalies A (member, parameter).

    Each parameter's anomalies are scaled to length 1, so that units do not matter. `stage` finds the factor
    of each patch, and calling this object joins those, so A is never held whole.
    """

    alive: np.ndarray
    width: int

    def factor_of(self, members: np.ndarray) -> np.ndarray:
        """Return the factor for some parameters, given as (member, ...)."""
        _, anomalies, _ = split(members[self.alive].reshape(len(self.alive), -1))
        return _at_most_square(unit_rows(anomalies.T).T)

    def stage(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        """Note a patch's factor in its tally, and change nothing."""
        tally["factor"] = self.factor_of(current)
        return current

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> dict[str, Any]:
        factor = _at_most_square(np.hstack([tally["factor"] for tally in tallies if "factor" in tally]))
        padding = self.width - factor.shape[1]  # dask must know the shape beforehand
        return {"factor": np.pad(factor, [(0, 0), (0, padding)])}

    def like(self) -> dict[str, Any]:
        return {"factor": np.empty((len(self.alive), self.width))}


@dataclass(frozen=True, eq=False)
class _Widening(Summariser):
    """Finds the largest ratio of a parameter's spread to its prior's, patch by patch."""

    alive: np.ndarray
    anamorphosis: Anamorphosis | None

    def largest_ratio(self, prior: np.ndarray, current: np.ndarray) -> float:
        before = split(prior[self.alive])[2]
        after = split(current[self.alive])[2]
        return float(np.sqrt(np.max(after[before > 0] / before[before > 0], initial=0.0)))

    def stage(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        """Note a patch's ratio in its tally, and change nothing."""
        if self.anamorphosis is not None:
            prior = self.anamorphosis.forward(columns, prior, prior)
        tally["widening"] = self.largest_ratio(prior, current)
        return current

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> dict[str, Any]:
        return {"widening": max((tally.get("widening", 0.0) for tally in tallies), default=0.0)}

    def like(self) -> dict[str, Any]:
        return {"widening": 0.0}


def _at_most_square(factor: np.ndarray) -> np.ndarray:
    """Return a matrix F with the same F F^T as `factor`, and no more columns than rows."""
    if factor.shape[1] <= len(factor):
        return factor
    eigenvalues, eigenvectors = np.linalg.eigh(factor @ factor.T)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


def _sample_positions(space: StateSpace, updated: Sequence[str] | None) -> np.ndarray:
    """Return the flat positions of a few parameters: all of a small variable's, and some of a large one's."""
    spans = [
        field.span for field in space.layout.variables.values() if updated is None or field.name in updated
    ]
    spans = sorted(spans, key=lambda span: span.stop - span.start)[:_SAMPLE_SIZE]

    positions: list[int] = []
    for number, span in enumerate(spans):
        size = span.stop - span.start
        wanted = size if size <= _SAMPLE_SIZE else _SAMPLED_FROM_FIELD
        fair_share = (_SAMPLE_SIZE - len(positions)) // (len(spans) - number)
        count = min(wanted, fair_share)
        # The middle of each of `count` equal stretches.
        positions += [span.start + (2 * i + 1) * size // (2 * count) for i in range(count)]
    return np.array(sorted(positions), dtype=np.intp)
