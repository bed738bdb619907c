"""The parameters from step to step, and what the forward model makes of them, whatever its form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.update import Applied
from xdarn.core.members import split
from xdarn.errors import InputError, origin
from xdarn.grids.directions import taken_as_numbers
from xdarn.grids.localisation import Radii
from xdarn.models.external import ExternalModel
from xdarn.observations.columns import live
from xdarn.operators.base import Fixed, Operator, OperatorLike, Stencil, as_operator
from xdarn.operators.observing import Observing
from xdarn.smoothers.forward import ForwardModel, Predictions
from xdarn.smoothers.regression import unit_rows
from xdarn.smoothers.updates import Chain, Combination, Move, OffScales, OntoScales
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.lazy import Conclusion, computed
from xdarn.state.memory import MemoryState
from xdarn.state.space import NO_VALUES, StateSpace
from xdarn.state.support import Probe, State
from xdarn.state.transforms import Anamorphosis, Transforms
from xdarn.threads import single_blas_thread

# The most parameters whose prior members go into the diagnostics.
_SHOWN = 24


@dataclass(frozen=True, eq=False)
class OnStencil:
    """A state of which only the values that H reads are worked out. The rest wait for the last step."""

    probe: Probe
    current: np.ndarray
    stages: tuple[Stage, ...] = ()

    def apply(self, stage: Stage) -> OnStencil:
        support, prior = self.probe.support, self.probe.prior
        if isinstance(stage, Move):
            current = self.probe.run(stage, self.current)
        else:  # transforms tell the variables apart by their place in the whole stencil, not in its blocks
            current = stage(support.columns, prior[:, None], self.current[:, None], {})[:, 0]
            current = np.where(support.frozen, prior, current)
        return OnStencil(self.probe, current, (*self.stages, stage))


class Parameters:
    """A prior ensemble bound to observations and a forward model.

    Members are counted among those that hold data. `start` is the prior on its transformed scales, and
    `shown` the flat positions of a few parameters, whose prior members are `sample`.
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
        self.space = space = StateSpace(ensemble, None, updated=variables, vertical_radius=radii.vertical)
        space.check_names(transforms, "transforms")
        space.check_radii(radii)
        runs = callable(operator) and not isinstance(operator, Operator)
        if batch is not None and (not runs or isinstance(operator, ExternalModel)):
            raise InputError("batch is only for a forward model that is a function")
        if operator is None and "predicted" in observations:
            raise InputError(
                f"{origin(observations, 'observations')} brings 'predicted', but a smoother must predict "
                "anew at each step; give the forward model as the operator"
            )
        given: Any = Fixed(Stencil([], np.asarray)) if runs else operator  # its function is never called
        self.observing = Observing(
            observations, as_operator(given, observations), space, localised=radii.given
        )
        self.network = network = self.observing.network(np.arange(observations.sizes["obs"]), ensemble)
        support = network.inputs or network.support
        assert support.index is not None
        self.shown = _shown(space, variables)
        try:
            self.prior, values = space.open(ensemble, np.concatenate([self.shown, support.index]))
        except FloatingPointError as error:
            raise InputError(
                f"{origin(ensemble, 'ensemble')}: the ensemble has overflowed; is a fill value undeclared?"
            ) from error
        self.sample, values = values[:, : len(self.shown)], values[:, len(self.shown) :]
        self.notes = [*self.prior.notes, *self.observing.misplacements(radii)]
        self.notes += taken_as_numbers(ensemble, "ensemble", "in a smoother")
        self.labels = self.prior.present_in(ensemble["member"].values)
        if network.function is None and not (wet := np.isfinite(values).all(axis=0)).all():
            self.network, values = network.without_stencil(~wet), values[:, wet]
            support = self.network.support
        self._index, self._model, self._transforms, self._radii = support.index, None, transforms, radii
        self.start: State | OnStencil = self.prior.state
        if runs:
            self._model = ForwardModel(operator, self._wanted(), observations, batch, scratch)  # type: ignore[arg-type]
        else:
            self.start = OnStencil(Probe(support, values), values)
        self._scales = Anamorphosis(space.tiling, transforms, support.index) if transforms else None
        if self._scales is not None:
            self.start = self.start.apply(OntoScales(self._scales))

    def _wanted(self) -> xr.DataArray:
        table = self.observing.table
        attrs = {"units": table.units} if isinstance(table.units, str) else {}
        return xr.DataArray(np.where(live(self.network.status), table.value, np.nan), dims="obs", attrs=attrs)

    def moved(self, state: State | OnStencil, move: Move) -> State | OnStencil:
        """`state.apply(move)`. A global move is the same everywhere, so in memory it needs no patches."""
        everywhere = all(group.updated for group in self.space.tiling.groups)
        if not (everywhere and isinstance(state, MemoryState) and isinstance(move.increments, Combination)):
            with single_blas_thread():
                return state.apply(move)
        current = move(state.patches[0], state.prior, state.current, {})
        return replace(state, current=current, stages=(*state.stages, move))

    def _turned_back(self, state: Any) -> Any:
        return state if self._scales is None else state.apply(OffScales(self._scales))

    def predict(self, state: State | OnStencil, alive: np.ndarray, iteration: int) -> Predictions:
        """The forward model's predictions for the members `alive`."""
        if self._model is not None:
            members = self.ensemble(state, alive)
            return self._model(members.assign_coords(member=members["member"].variable), iteration)
        values = self._turned_back(state).current[alive]
        for field in (f for f in self.space.layout.variables.values() if f.dtype != np.float64):
            own = (self._index >= field.span.start) & (self._index < field.span.stop)
            values[:, own] = field.cast(values[:, own])
        function = self.network.function
        predicted = self.network.observer(values) if function is None else function(values)
        return Predictions(
            predicted if self.observing.offset is None else predicted + self.observing.offset, {}
        )

    def ensemble(self, state: State | OnStencil, alive: np.ndarray) -> xr.Dataset:
        """The members `alive` in the prior's form. If some are gone, the rest are labelled."""
        whole = self._turned_back(state)
        if isinstance(whole, OnStencil):
            with single_blas_thread():
                whole = self.prior.state.apply(Chain(whole.stages).run) if whole.stages else self.prior.state
        members = self.prior.analysis(whole, NO_VALUES, Conclusion())[0]
        if len(alive) == self.prior.members:
            return members
        kept = self.prior.present_in(np.arange(self.prior.members))[alive]
        return members.assign_coords(member=members["member"].variable).isel(member=kept)

    def update(self, state: State | OnStencil) -> Applied | None:
        """The moves that led to `state`, for another ensemble of the same members."""
        localisation = self.observing.localisation(self.network, self._radii)
        if localisation is not None and self.space.unreachable():  # `Applied` would pass those by
            return None
        moves = Chain([stage for stage in state.stages if isinstance(stage, Move)])
        return Applied(
            moves,
            localisation=localisation,
            vertical_radius=self._radii.vertical,
            members=len(self.labels),
            present=self.prior.present,
            coordinates=self.space.coordinates,
            transforms=self._transforms,
        )

    def directions(self, alive: np.ndarray) -> np.ndarray:
        """An orthonormal basis (member, k) of the anomalies that the prior's members `alive` have."""
        span = _Span(alive, min(len(alive), self.space.layout.size))
        if isinstance(self.start, OnStencil):
            factor = span.factor(self.start.current[:, ~self.start.probe.support.frozen])
        else:
            found = self.prior.analysis(self.start.apply(span.tally), NO_VALUES, span)[1]
            factor = computed(found)[0]["factor"]
        vectors, singular, _ = np.linalg.svd(factor, full_matrices=False)
        return vectors[:, singular >= 1e-6 * singular.max(initial=0.0)]


@dataclass(frozen=True, eq=False)
class _Span(Conclusion):
    """Finds F (member, width) such that F F^T is the Gram matrix of the standardised anomalies."""

    alive: np.ndarray
    width: int

    def factor(self, members: np.ndarray) -> np.ndarray:
        return _narrowed(unit_rows(split(members[self.alive].reshape(len(self.alive), -1))[1].T).T)

    def tally(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        tally["factor"] = self.factor(current)
        return current

    def __call__(self, sample: np.ndarray, tallies: list[Tally]) -> dict[str, Any]:
        factor = _narrowed(np.hstack([tally["factor"] for tally in tallies if "factor" in tally]))
        return {"factor": np.pad(factor, [(0, 0), (0, self.width - factor.shape[1])])}

    def like(self) -> dict[str, Any]:
        return {"factor": np.empty((len(self.alive), self.width))}


def _narrowed(factor: np.ndarray) -> np.ndarray:
    if factor.shape[1] <= len(factor):
        return factor
    values, vectors = np.linalg.eigh(factor @ factor.T)
    return vectors * np.sqrt(np.maximum(values, 0))


def _shown(space: StateSpace, updated: Sequence[str] | None) -> np.ndarray:
    """Evenly spaced values of each variable, and all those of the smallest."""
    fields = [f for f in space.layout.variables.values() if updated is None or f.name in updated]
    spans = sorted((f.span for f in fields), key=lambda span: span.stop - span.start)[:_SHOWN]
    chosen: list[int] = []
    for k, span in enumerate(spans):
        size = span.stop - span.start
        count = min(size if size <= _SHOWN else 4, (_SHOWN - len(chosen)) // (len(spans) - k))
        chosen += [span.start + (2 * i + 1) * size // (2 * count) for i in range(count)]
    return np.array(sorted(chosen), dtype=np.intp)
