"""What a filter gives back: an update, which recombines the members of any state that it is applied to."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.parameters import with_parameters
from xdarn.analysis.residual_bounds import NudgingResult
from xdarn.analysis.stages import AnalysisStage, Damping, PriorInflation, Relaxation, UpdateRule
from xdarn.core.members import combine
from xdarn.errors import InputError, origin, warn
from xdarn.grids.localisation import Localisation
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.state.columns import Columns, Stage
from xdarn.state.layout import state_variables
from xdarn.state.lazy import Summariser
from xdarn.state.space import NO_VALUES, Prior, StateSpace
from xdarn.state.transforms import Transforms


class Update:
    """How an analysis combines the members. It applies to any state that has the same members.

    `Filter.update` returns one, and `Analysis.update` is the one that was used. A subclass writes `__call__`.

    Examples
    --------
    A parameter moves with the state that it is correlated with:

    >>> import xdarn
    >>> state = xr.Dataset({"u": (("member", "x"), [[1.0], [3.0]])})
    >>> seen = xr.Dataset({"x": ("obs", [0]), "value": ("obs", [4.0]), "error_variance": ("obs", [2.0])})
    >>> update = xdarn.ETKF().assimilate(state, seen).update
    >>> round(update.apply(xr.Dataset({"drag": ("member", [10.0, 30.0])})).drag.mean().item(), 6)
    30.0
    """

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Update a block of columns. What is done to one must not depend on which others are in the block.

        Parameters
        ----------
        columns : object
            Where they lie, for `Departures.near`.
        anomalies : numpy.ndarray
            The members less their mean, (member, depth, column).

        Returns
        -------
        increment : numpy.ndarray
            Of the mean, (depth, column).
        anomalies : numpy.ndarray
            The new ones.
        """
        raise NotImplementedError(f"{type(self).__name__} has no __call__")

    def apply(self, ensemble: EnsembleLike) -> xr.Dataset:
        """Update another ensemble of the same members: an earlier time, other variables, parameters.

        Inflation, relaxation, limits and nudging belong to the state that was analysed, and are not applied.
        Nor is the climatology's share of a hybrid covariance, which says nothing of another state.
        The filter's `transforms`, `parameters` and `damping` hold for variables of the same names.

        Parameters
        ----------
        ensemble : Dataset or path
            Its grid may differ. Under a local filter it needs positions in the same coordinates.

        Returns
        -------
        xarray.Dataset
            The updated ensemble, lazy if it was.
        """
        return AppliedUpdate(self).apply(ensemble)


@dataclass(frozen=True, eq=False)
class Transform(Update):
    """A global update, as combinations of the prior's anomalies X' (one member a row).

    ::

        mean += weights @ X',    X' <- matrix @ X'

    Parameters
    ----------
    weights : numpy.ndarray
        Of shape (n,).
    matrix : numpy.ndarray
        Of shape (n, n). Its columns must have equal sums, so that the new anomalies have a mean of zero.
    """

    weights: np.ndarray
    matrix: np.ndarray
    _ignores_climatology = True

    def __post_init__(self) -> None:
        shapes = (np.shape(self.weights), np.shape(self.matrix))
        members = np.size(self.weights)
        if shapes != ((members,), (members, members)):
            raise InputError(f"Transform: weights and matrix must have shapes (n,) and (n, n), not {shapes}")

        sums = np.add.reduce(self.matrix).tolist()
        gap = max(sums) - min(sums)
        if gap > 1e-4 and gap > 1e-4 * np.abs(self.matrix).max():
            raise InputError(
                f"Transform: the columns of matrix sum to between {min(sums):.4g} and {max(sums):.4g}, so it "
                "would shift the mean; use a symmetric square root, or subtract each column's mean"
            )

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return combine(self.weights, anomalies), combine(self.matrix, anomalies)


class BoundedUpdate(Update):
    """An update that holds the residual within bounds by itself, and says how in `nudging`."""

    nudging: NudgingResult | None


@dataclass(frozen=True, eq=False)
class ReportingUpdate(Update):
    """An update that has diagnostics and warnings of its own."""

    diagnostics: Mapping[str, float]
    notes: Sequence[str]


@dataclass(eq=False, repr=False)
class AppliedUpdate(Update):
    """The update that an analysis applied, with all that it takes to apply it to another state."""

    rule: UpdateRule | None  # None if no observation was usable
    rotation: np.ndarray | None = None
    localisation: Localisation | None = None
    vertical_radius: Any = None
    members: int | None = None  # how many hold data
    present: np.ndarray | None = None  # which those are, if some members hold none
    coordinates: str | None = None  # the terms in which `localisation` measures distance
    transforms: Transforms = field(default_factory=dict)
    observed_variables: Collection[str] | None = None  # see `Anamorphosis.for_kalman_update`
    parameters: Sequence[str] = ()
    average: UpdateRule | None = None  # the rule for parameters that have no position
    damping: Mapping[str, float] = field(default_factory=dict)
    report: ReportingUpdate | None = None  # the filter's own rule, if that has something to report

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.rule is None:
            return np.zeros(anomalies.shape[1:]), anomalies
        # The climatology describes the state that was analysed, and says nothing of another.
        increment, posterior = self.rule(replace(columns, read_climatology=None), anomalies)
        if self.rotation is not None:
            posterior = combine(self.rotation, posterior)
        return increment, posterior

    def apply(self, ensemble: EnsembleLike) -> xr.Dataset:
        other = open_prior(ensemble)
        source = origin(other, "other ensemble")
        names = state_variables(other)
        space = StateSpace(
            other,
            None,
            vertical_radius=self.vertical_radius,
            transforms={name: transform for name, transform in self.transforms.items() if name in names},
            parameters=[name for name in self.parameters if name in names],
        )
        prior, sample = space.open(other, None)
        self._check_members(prior, len(sample), source)

        if self.localisation is not None:
            needs_positions = bool(set(names) - set(self.parameters))
            if needs_positions and space.coordinates != self.coordinates:
                raise InputError(
                    f"{source}: a local update needs positions in the analysed state's terms, "
                    f"{self.coordinates}, but finds {space.coordinates}; for what has no position, use a "
                    "filter without a radius"
                )
            for note in space.unplaced_warnings():
                warn(note)
        scales = space.scales.for_kalman_update(self.observed_variables)
        return self.applied_to_prior(prior, scales.wrap(self.stage(space)))

    def _check_members(self, prior: Prior, members: int, source: str) -> None:
        """Refuse an ensemble in which other members hold data than in the one that was analysed."""
        if self.members is None:
            return
        if members != self.members or not np.array_equal(prior.present, self.present):  # type: ignore[arg-type]
            raise InputError(
                f"{source}: an update applies to the {self.members} members that it was made from, but "
                f"{members} of {prior.members} hold data here; give both ensembles the same members"
            )

    def stage(self, space: StateSpace) -> Stage:
        """Return the stage that applies this update, with no inflation or relaxation, to a state."""
        # Damping blends the new members with the old, so the rotation must come after it.
        stage = AnalysisStage(
            inflate=PriorInflation(),
            update=AppliedUpdate(self.rule),
            relax=Relaxation(rotation=self.rotation),
            localisation=self.localisation,
            damping=Damping.of(space.tiling, self.damping),
        )
        return with_parameters(stage, space.tiling, self.average)

    def applied_to_prior(self, prior: Prior, stage: Stage | None = None) -> Any:
        """Return the updated members of a prior, as an array or a Dataset according to how it came."""
        state = prior.state
        if self.rule is not None:
            state = state.apply(
                stage or AnalysisStage(PriorInflation(), self, Relaxation(), self.localisation)
            )
        ensemble, _ = prior.analysis(state, NO_VALUES, Summariser())
        return ensemble
