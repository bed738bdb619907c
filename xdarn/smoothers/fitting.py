"""What ES-MDA and IES share: runs of the forward model, the members that survive them, and the misfit."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

from xdarn.analysis.randomness import generator
from xdarn.core.fallback import expect
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.grids.localisation import Radii
from xdarn.io.atomic import replacing
from xdarn.smoothers.forward import Predictions
from xdarn.smoothers.parameters import OnStencil, Parameters
from xdarn.smoothers.regression import critical_correlations, rounded_rows
from xdarn.smoothers.updates import Combination, Increments, Localised, LocalSquareRoot, Move
from xdarn.state.support import State

#: The least factor on R that is thought of: the prior is not stretched more than a hundredfold.
LEAST_INFLATION = 1e-4


@dataclass(frozen=True, eq=False)
class Iterate:
    """The parameters at one run of the forward model, and the members `alive` after it.

    `residuals` is R^-1/2 (y - g(x)) on (member, used obs). `failures` gives the iteration and the cause for
    each member lost on the way here. `notes` are the step's own diagnostics.
    """

    number: int
    state: State | OnStencil
    alive: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray
    failures: dict[int, tuple[int, str]]
    notes: dict[str, float]

    @cached_property
    def mean(self) -> np.ndarray:
        return self.residuals.mean(axis=0)

    @property
    def norm(self) -> float:
        """Of the mean residual."""
        return float(np.linalg.norm(self.mean))

    @property
    def member_norm(self) -> float:
        """The root mean square of the members' own norms. Of posterior members, it is about sqrt(p)."""
        return float(np.linalg.norm(self.residuals)) / math.sqrt(len(self.alive))

    @property
    def Y(self) -> np.ndarray:
        """As in `Departures`."""
        return (self.mean - self.residuals).T / math.sqrt(len(self.alive) - 1)

    @cached_property
    def svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.linalg.svd(self.Y, full_matrices=False)

    def norm_after(self, alpha: float) -> float:
        """`norm` after a global step with alpha R, were the model linear."""
        U, s, _ = self.svd
        return float(np.linalg.norm(self.mean - U @ (s * s / (s * s + alpha) * (self.mean @ U))))

    def inflation_for(self, falling: Callable[[float], float], target: float, least: float) -> float:
        """The alpha at which `falling`, which falls with alpha, meets `target`; but `least` at least."""
        most = max(1e8 * float(self.svd[1][0]) ** 2, least)
        if falling(least) >= target or falling(most) <= target:
            return least if falling(least) >= target else most
        return math.exp(brentq(lambda x: falling(math.exp(x)) - target, math.log(least), math.log(most)))


class Fitting:
    """One calibration as it proceeds. `current` is the last iterate that was accepted.

    All that happens follows from the prior, the seed and the predictions. So a checkpoint holds only the
    predictions, and a resumed run works through them again without calling the model.
    """

    def __init__(
        self,
        parameters: Parameters,
        *,
        max_failed: float,
        seed: int,
        checkpoint: Path | None,
        tick: Callable[[], Any],
    ) -> None:
        self.parameters = parameters
        self._max_failed, self._checkpoint, self._tick = max_failed, checkpoint, tick
        self.history: list[dict[str, Any]] = []
        self.network, self.values = parameters.network, parameters.observing.table.value
        alive = np.arange(len(parameters.labels))
        found = self._predict(parameters.start, alive)
        if (seen := np.isfinite(found.values).any(axis=0))[self.network.used].any():
            self.network = self.network.without_rows(~seen, Status.NOT_PREDICTED)
        self.first = self._judge(parameters.start, alive, found, {}, {})
        self.accept(self.first)
        # The prior's predictions are in the key, so that calibrating a posterior again draws anew.
        used, whiten = self.network.used, self.network.observer.whiten
        scaled = (self.values[used] - self.first.predicted[:, used]) / whiten.error_std
        mean, spread = scaled.mean(axis=0).round(3), scaled.std(axis=0).round(3)
        self._order = np.lexsort((spread, mean, whiten.error_std, self.values[used]))
        self._rng = generator(seed, np.concatenate([self.values[used], mean, spread]), np.zeros(0))

    def run(self, move: Move, *, of_prior: bool = False, **notes: float) -> Iterate:
        """Try a move of the current members, or of the prior's. Failures count only if it is accepted."""
        now = self.current
        state = self.parameters.moved(self.parameters.start if of_prior else now.state, move)
        notes = {"step_length": move.length, **notes}
        return self._judge(state, now.alive, self._predict(state, now.alive), now.failures, notes)

    def _file(self, number: int) -> Path | None:
        return None if self._checkpoint is None else self._checkpoint / f"iteration-{number:04d}.npz"

    def _predict(self, state: State | OnStencil, alive: np.ndarray) -> Predictions:
        path = self._file(len(self.history))
        if path is not None and path.exists():
            with np.load(path) as saved:
                return Predictions(saved["values"], dict(json.loads(str(saved["failures"]))))
        found = self.parameters.predict(state, alive, len(self.history))
        if path is not None:
            with replacing(path) as temporary, temporary.open("wb") as file:
                np.savez(file, values=found.values, failures=json.dumps(list(found.failures.items())))
        return found

    def _judge(
        self,
        state: State | OnStencil,
        alive: np.ndarray,
        found: Predictions,
        lost: dict,
        notes: dict[str, float],
    ) -> Iterate:
        number, used, whiten = len(self.history), self.network.used, self.network.observer.whiten
        departures = self.values[used] - found.values[:, used]
        absurd = ~(np.abs(departures) < 1e30 * whiten.error_std)
        failures = dict(lost)
        for k in np.flatnonzero(absurd.any(axis=1)).tolist():
            row = used[absurd[k].argmax()]
            cause = found.failures.get(k, f"it predicted {found.values[k, row]:g} for obs {row}")
            failures[int(alive[k])] = number, cause
        well = ~absurd.any(axis=1)
        trial = Iterate(
            number, state, alive[well], found.values[well], whiten(departures[well].T).T, failures, notes
        )
        norms = np.full(len(self.parameters.labels), np.nan)
        norms[trial.alive] = np.linalg.norm(trial.residuals, axis=1)
        norm = trial.norm if well.any() else math.nan
        self.history.append(
            {"residual_norm": norm, "member_residual_norm": norms, "accepted": False, **notes}
        )
        self._tick()
        return trial

    def tolerates(self, trial: Iterate) -> bool:
        """Whether enough members are left."""
        return (
            len(trial.alive) >= 2
            and len(trial.failures) <= self._max_failed * len(self.parameters.labels) + 1e-9
        )

    def accept(self, trial: Iterate) -> None:
        """Go on from `trial`, or raise the error that too many members have failed."""
        if self.tolerates(trial):
            self.current, self.history[trial.number]["accepted"] = trial, True
            return
        for number in range(self.current.number + 1 if trial.number else 0, len(self.history)):
            if path := self._file(number):  # the fault may be mended, and the run resumed
                path.unlink(missing_ok=True)
        why = "leaves fewer than the 2 that are needed"
        if len(trial.alive) >= 2:
            why = f"is more than the share max_failed={self._max_failed:g}"
        raise InputError(
            f"the forward model failed for {len(trial.failures)} of {len(self.parameters.labels)} members, "
            f"which {why}: {self.named(trial.failures)}"
        )

    def named(self, failures: dict[int, tuple[int, str]]) -> str:
        """Failed members in words: the first few with their causes."""
        labels = [str(self.parameters.labels[k]) for k in failures]
        told = [
            f"member {label} at iteration {at}: {why}"
            for label, (at, why) in zip(labels[:3], failures.values(), strict=False)
        ]
        rest = ", ".join(labels[3:40]) + ", ..." * (len(labels) > 40)
        return "; ".join(told) + (f"; also {rest}" if rest else "")

    def noise(self) -> np.ndarray:
        """Fresh whitened perturbations on (member, used obs), centred over the members that are alive."""
        drawn = self.network.observer.whiten.noise(self._rng, len(self.current.alive), self._order).T
        return drawn - drawn.mean(axis=0)

    def increments(
        self, alpha: float, noise: np.ndarray | None, radii: Radii, by_correlation: bool
    ) -> Combination | Increments:
        """The Kalman update of the current members with alpha R; without `noise`, the square-root one."""
        now, root = self.current, math.sqrt(alpha)
        localisation = self.parameters.observing.localisation(self.network, radii)
        if localisation is None and not by_correlation:
            U, s, Vt = now.svd
            innovations = now.mean if noise is None else now.residuals + root * noise
            left = innovations @ U * (s / (s * s + alpha) / math.sqrt(len(now.alive) - 1))
            return Combination(left + Vt.T * (root / np.hypot(s, root) - 1) if noise is None else left, Vt)
        expect(self.parameters.space.tiling.columns, len(now.alive), len(now.mean))
        if noise is None:
            assert localisation is not None
            return LocalSquareRoot(now.Y / root, now.mean / root, localisation)
        correlation, factor = self._correlation
        parts = now.Y / root, now.residuals.T / root, noise.T
        Y, innovations, errors = (np.ascontiguousarray(a if factor is None else factor @ a) for a in parts)
        critical = critical_correlations(*Y.shape)
        return Localised(
            Y, innovations, errors, correlation, localisation, by_correlation, rounded_rows(Y), critical
        )

    @cached_property
    def _correlation(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The errors' correlation, and its factor, which undoes whitening's mixing of the observations."""
        used, whiten = self.network.used, self.network.observer.whiten
        if self.network.covariance is None or not whiten.correlated:
            return None, None
        correlation = self.network.covariance[np.ix_(used, used)] / np.outer(
            whiten.error_std, whiten.error_std
        )
        return correlation, np.linalg.cholesky(correlation)


def share_to(before: Iterate, after: Iterate, norm: float) -> float:
    """How far along the line from one mean residual to a smaller the norm first falls to `norm`."""
    change = after.mean - before.mean
    a, b, c = change @ change, before.mean @ change, before.norm**2 - norm**2
    return float(c / (math.sqrt(max(b * b - a * c, 0.0)) - b))
