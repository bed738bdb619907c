"""The step of an analysis in which the observations choose its errors, radii and hybrid weight."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.departures import Choices
from xdarn.analysis.leave_one_out import evidence_of, trial_of
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Learnt, Setup
from xdarn.core.members import split
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.grids.localisation import AUTO, Radii, Radius
from xdarn.state.support import scattered
from xdarn.validation import groups
from xdarn.validation.correlation import correlation_rungs
from xdarn.validation.errors import Evidence, by_group, supported_errors
from xdarn.validation.ladder import MEMORY, WIDTH, Ladders, on_rung
from xdarn.validation.left_out import Trial

# The variance that the climatology may add to the ensemble's, as a multiple of that.
_ADDED = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
# The most that the ensemble's variance is multiplied by as the climatology's rival.
_INFLATED = 2.0
# So many observations of a variable are correlated with its state, and count this much beside earlier ones.
_CORRELATED, _NEWS = 300, 0.1
# A cycle is best a rung wider than the correlations of one analysis suggest. An ensemble with more members
# than the state has values needs no taper at all.
_WIDER, _WIDEST = 1, 12
# An observation with less weight than this is called an outlier, and left out.
_OUTLIER = 0.2
# Too wide a radius is a cliff and too narrow a slope, so a step down needs less evidence than one up.
_LEAN_NARROW = (0.5, 1.0)


def choose(
    setup: Setup, observed: ObservedPrior, background: Background, learnt: Learnt
) -> tuple[ObservedPrior, Choices, Learnt]:
    """Choose what the filter leaves to the observations, going on from what earlier analyses `learnt`."""
    method = setup.method
    if not method.chooses:
        return observed, Choices(setup.radii, float(method.hybrid_weight)), {}
    if method.learns_errors and observed.network.observer.whiten.correlated:
        raise InputError(
            f"{setup.observing.source}: errors cannot be learnt beside the correlated ones in "
            "'error_covariance'; give error_std or error_variance, or keep the stated errors"
        )
    search = _Search(setup, learnt.get("evidence"))
    stated, weights = observed.network.error_std, np.ones(len(observed.rows))
    if len(observed.network.used):
        search.follow_correlations(observed, background)
        variance, weight = search.run(observed, background)
        if method.learns_errors:
            weights[observed.network.used] = weight
            observed = observed.with_errors(variance / weight)
            if weight.min() < _OUTLIER:
                observed = observed.without(weights < _OUTLIER, Status.OUTLIER)
    columns = {"error_std": observed.network.error_std, "error_std_stated": stated, "weight": weights}
    found = search.diagnostics() | (columns if method.learns_errors else {})
    return observed, replace(search.choices(), found=found), {"evidence": search.table.rows}


class _Search:
    """One analysis's climb up the ladders of its settings.

    Each variable has six: the error that is `supported` and the part of it that is `added`; the radius
    `across` and `up`; and the two that the ensemble's correlations suggest. Then comes the `hybrid` weight's.
    The last two rows of the `table` count the groups and the analyses that have had a say, and the very last
    also holds a checksum of the variables' names.
    """

    def __init__(self, setup: Setup, earlier: np.ndarray | None) -> None:
        self.setup, self.names = setup, setup.observing.kinds
        count, checksum = 6 * len(self.names) + 3, zlib.crc32(" ".join(map(str, self.names)).encode())
        if earlier is not None and (earlier.shape != (count, WIDTH) or earlier[-1, 1] not in (0, checksum)):
            raise InputError(
                "the previous analysis learnt its 'evidence' on other state variables than this one's "
                f"({', '.join(map(repr, self.names[:-1]))}), or on these in another order"
            )
        self.table = Ladders.new(count) if earlier is None else Ladders(earlier).faded(earlier[-1, 0])
        self.table.rows[-1, 1], self.table.rungs[-3:] = checksum, np.nan_to_num(self.table.rungs[-3:])
        parts = map(Ladders, np.split(self.table.rows[:-2], len(self.names) * np.arange(1, 7)))
        self.supported, self.added, self.across, self.up, *self.suggested, self.hybrid = parts
        if not setup.method.learns_errors:  # whatever an earlier analysis learnt of them
            self.supported.rows[:] = self.added.rows[:] = Ladders.new(len(self.names)).rows
        self.representation = np.full(len(self.names), np.nan)
        self.ensemble_over_climate = 0.0

    def choices(self) -> Choices:
        given, weight = self.setup.radii, self.setup.method.hybrid_weight
        if isinstance(weight, str):
            weight = float(f"{_ADDED[int(self.hybrid.rungs[0])] * self.ensemble_over_climate:.2g}")
        return Choices(
            Radii(self._radius(given.horizontal, self.across), self._radius(given.vertical, self.up)), weight
        )

    def _radius(self, given: Radius, ladders: Ladders) -> Radius:
        if given != AUTO:
            return given
        chosen = zip(self.names, ladders.rungs.tolist(), strict=True)
        lengths = {name: on_rung(rung) for name, rung in chosen if not math.isnan(rung)}
        in_km = ladders is self.across and self.setup.space.spherical
        return {name: f"{length / 1000:g} km" for name, length in lengths.items()} if in_km else lengths

    def diagnostics(self) -> dict[str, Any]:
        """The choices; NaN for a variable that has not been observed."""
        method, radii, told = self.setup.method, self.setup.radii, dict[str, Any]()
        endings = self.setup.observing.endings
        unit = 1000 if radii.horizontal == AUTO and self.setup.space.spherical else 1
        for setting, wanted, values in (
            ("radius", radii.horizontal == AUTO, [on_rung(r) / unit for r in self.across.rungs]),
            ("vertical_radius", radii.vertical == AUTO, [on_rung(r) for r in self.up.rungs]),
            ("representation_error", method.learns_errors, np.sqrt(self.representation).tolist()),
        ):
            if wanted:  # the last kind has no ending unless its rows can be used
                told |= {setting + end: v for end, v in zip(endings, values, strict=False)}
        weight = {"hybrid_weight": self.choices().hybrid_weight} if method.hybrid_weight == AUTO else {}
        return {**told, **weight, "groups_left_out": float(self.table.rungs[-2])}

    def follow_correlations(self, observed: ObservedPrior, background: Background) -> None:
        """Bring the suggested radii up to date. A variable that is newly observed starts there."""
        if AUTO not in self.setup.radii:
            return
        network, (support, variable) = observed.network, self.setup.space.survey
        assert support.index is not None
        if self.setup.method.weights(0.0)[0]:
            seen, state = background.anomalies.T[network.used], split(observed.prior.read(support.index))[1].T
        else:  # a filter that has no use for the ensemble
            seen, state = network.observed_climatology(), support.columns.climatology[1][:, 0].T
        kind, points = network.variable[network.used] % len(self.names), support.columns.points
        geometry = self.setup.space.tiling.geometry
        layered = np.array([bool(geometry.grid(name).levels) for name in self.names[:-1]])
        deep = np.flatnonzero(layered[variable] & (self.setup.radii.vertical == AUTO))
        for k in np.unique(kind):
            rows = np.flatnonzero(kind == k)
            own = np.flatnonzero((variable == k) | (k == len(self.names) - 1))
            if len(rows) > _CORRELATED:
                place = groups.places(network.points.take(rows), len(rows))
                values = observed.values[network.used[rows]]
                rows = rows[groups.representatives(place, kind[rows], values, _CORRELATED)]
            sample = seen[rows], network.points.take(rows)
            across, up = correlation_rungs(*sample, state[own], points.take(own))
            if len(deep) and not np.isin(own, deep).any():  # a flat field cannot tell how far down it bears
                level = sample[1].level
                if (
                    level is None or np.isnan(level).all()
                ):  # with no level, its radius need only be no outlier
                    some = deep[scattered(len(deep), _CORRELATED)]
                    sample = state[some], points.take(some)
                up = correlation_rungs(*sample, state[deep], points.take(deep))[1]
            found = across, up
            for ladders, suggested, rung in zip((self.across, self.up), self.suggested, found, strict=True):
                rung += _WIDER if len(state) >= state.shape[1] else _WIDEST
                if np.isnan(ladders.rungs[k]):
                    ladders.rungs[k] = suggested.rungs[k] = rung
                suggested.rungs[k] += _NEWS * (rung - suggested.rungs[k])

    def run(self, observed: ObservedPrior, background: Background) -> tuple[np.ndarray, np.ndarray]:
        """Climb all ladders. Returns each used row's error variance and weight."""
        setup, counts = self.setup, self.table.rungs[-2:]
        evidence, trial = evidence_of(observed, trial_of(setup, observed, background, self.choices()))
        counts[:] = MEMORY * counts[0] + len(np.unique(trial.groups)), counts[1] + 1
        if setup.method.hybrid_weight == AUTO:
            own, climate = (
                np.square(trial.errors(f)).sum()
                for f in (trial.ensemble, trial.network.observed_climatology())
            )
            self.ensemble_over_climate = own / climate if climate else 0.0
        weight, before = np.ones(len(evidence.stated)), self.table.rows[:, 1:].copy()
        # The choices bear on each other. A cycle settles them as it goes; a first analysis goes round again.
        for _ in range(2 if counts[1] == 1 else 1):
            self.table.rows[:, 1:], start = before, self.table.rungs.copy()
            if setup.method.learns_errors:
                withheld = np.nan_to_num(self.supported.rungs - self.added.rungs)
                weight = supported_errors(evidence, self._as_chosen(trial), self.supported)[1]
                self.added.rungs[:] = np.maximum(self.supported.rungs - withheld, 0.0)
            self._climb(evidence, trial, weight)
            if np.array_equal(start, self.table.rungs, equal_nan=True):
                break
        variance = self._variance(evidence)
        for kind, rows in evidence.kinds.items():
            self.representation[kind] = (variance - evidence.stated)[rows[0]]
        return variance, weight

    def _variance(self, evidence: Evidence) -> np.ndarray:
        return evidence.stated + evidence.representation(np.nan_to_num(self.added.rungs))

    def _as_chosen(self, trial: Trial) -> Trial:
        choices = self.choices()
        localisation = self.setup.observing.localisation(trial.network, choices.radii)
        return replace(
            trial, localisation=localisation, weights=self.setup.method.weights(choices.hybrid_weight)
        )

    def _climb(self, evidence: Evidence, trial: Trial, weight: np.ndarray) -> None:
        """Climb the radii, the hybrid weight and the errors added, by the squared left-out residuals."""
        radii = zip((self.across, self.up), self.suggested, self.setup.radii, strict=True)
        free = [(ladders, suggested) for ladders, suggested, given in radii if given == AUTO]
        raised = [kind for kind in evidence.kinds if self.supported.rungs[kind] > 0]
        if not (free or raised or self.setup.method.hybrid_weight == AUTO):
            return

        def squares(inflated: bool) -> np.ndarray:
            variance = self._variance(evidence)
            rival = self._as_chosen(trial).with_errors(variance / weight)
            if inflated:
                own = rival.topped_up(trial.innovation**2 - variance, weight / variance, climate=False)[0]
                rival = replace(rival, weights=(min(own, _INFLATED), rival.weights[1]))
            return rival.predict(variance=False).residual ** 2

        as_it_is, inflated = (self.table.remembering(partial(squares, flag)) for flag in (False, True))
        rows = trial.rows
        scale = weight[rows] / self._variance(evidence)[rows]
        for kind in evidence.kinds:  # each variable's residuals in units of their present size
            own = evidence.kind[rows] == kind
            scale[own] /= 2 * max(scale[own] @ as_it_is()[own] / weight[rows][own].sum(), 1.0)

        def losses(squared: Callable[[], np.ndarray] = as_it_is) -> np.ndarray:
            return by_group(trial, scale * squared())

        for kind, (ladders, suggested) in itertools.product(evidence.kinds, free):
            ladders.climb(kind, losses, caution=_LEAN_NARROW, expected=suggested.rungs[kind])
        if self.setup.method.hybrid_weight == AUTO:
            # The climatology must do more than some inflation could. The members know nothing of its noise
            # in the mean, so it would otherwise be kept on to make up for the very error that it causes.
            self.hybrid.climb(0, partial(losses, inflated), (0, len(_ADDED) - 1), caution=(0.0, 1.0))
        for kind in raised:  # no more of the error than this analysis is the better for
            most = self.supported.rungs[kind]
            self.added.climb(kind, losses, (0, most), caution=(1.0, 0.0), expected=most)
