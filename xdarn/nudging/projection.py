"""Residual nudging without a climatology: a projection of the residual."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from xdarn.analysis.departures import Departures
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import PriorInflation
from xdarn.core.members import shift
from xdarn.errors import InputError
from xdarn.flags import NudgingStatus
from xdarn.grids.localisation import Radii
from xdarn.operators.network import BoundNetwork
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.columns import Columns, Tally
from xdarn.state.support import State
from xdarn.state.tiling import Picks

# Up to this many entries in H, a dense least-squares solution is quicker than an iterative one.
_MOST_DENSE_ENTRIES = 250_000

_UNREACHABLE = (
    "the residual bound cannot be reached: observations of the same values contradict each other, so the "
    "analysis was left as it was; merge them with superob or raise beta"
)


@settings
class ResidualProjection(Settings):
    """Residual nudging as first proposed (Luo and Hoteit 2012, doi:10.3402/tellusa.v64i0.17130).

    A residual longer than `beta` sqrt(p) is shortened to exactly that, keeping its direction, by the
    smallest change to the observed state values. It needs no climatology, and changes nothing unobserved.
    With `EAKF` it is the EAKF-RN. ::

        x += (1 - beta sqrt(p) / ||r||) H^+ r,    r = y - H x

    That is the published method. Ours is what is done when part of r lies outside the range of H: the rest
    shrinks to what the bound leaves.

    Parameters
    ----------
    beta : float
        The bound of the projection, on the residual norm over sqrt(p).
    """

    beta: float = setting(kinds.number(above=0), default=2.0)

    def _radii(self, of_filter: Radii) -> Radii:
        return of_filter

    def _nudge(
        self, setup: Setup, departures: Departures, inflate: PriorInflation, state: State
    ) -> tuple[State, NudgingResult]:
        observed = departures.observed
        network = observed.network
        residual = observed.residual(observed.stencil_for_mean(state))
        if network.support.index is None:
            raise InputError(
                "ResidualProjection inverts H, so it needs interpolation or a matrix, at the analysis time; "
                "with a function, 'predicted' or a window use ResidualNudging"
            )
        observed.require_untransformed("ResidualProjection")

        bound = self.beta * math.sqrt(len(residual))
        bounds = ResidualBounds.single_region(len(residual), 0.0, bound)
        if not bounds.broken(residual).any():
            return state, NudgingResult.idle(bounds)

        # No state removes the part of the residual outside H's range. The rest must shrink to what that
        # part leaves of the bound.
        change, removable = _least_squares(network, residual)
        aim = bound * (1 - 1e-12) - observed.rounding_slack()
        squared_room = aim**2 - np.sum((residual - removable) ** 2)
        no_gamma = np.array([np.nan])
        if squared_room <= 0:
            status = np.array([NudgingStatus.UNREACHABLE])
            return state, NudgingResult(bounds, status, no_gamma, notes=(_UNREACHABLE,))

        change *= 1 - math.sqrt(squared_room) / np.linalg.norm(removable)
        stage = _AddToStencil(change, setup.space.tiling.picks(network.support.index))
        return state.apply(stage), NudgingResult(bounds, np.array([NudgingStatus.NUDGED]), no_gamma)


def _least_squares(network: BoundNetwork, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest change to the observed values that removes most of the residual, and that part."""
    operator = network.operator.multiply(~network.support.frozen).tocsr()
    whiten = network.observer.whiten
    if whiten.correlated or len(residual) * operator.shape[1] <= _MOST_DENSE_ENTRIES:
        whitened = whiten(operator.toarray())
        change = np.linalg.lstsq(whitened, residual, rcond=1e-6)[0]
    else:
        whitened = sparse.diags_array(1 / whiten.error_std) @ operator
        change = lsmr(whitened, residual, atol=1e-12, btol=1e-12, conlim=1e6, maxiter=5000)[0]
    return change, whitened @ change


@dataclass(frozen=True, eq=False)
class _AddToStencil:
    """The stage that adds `change` to every member, at the state values that H reads."""

    change: np.ndarray
    picks: dict[int, Picks]  # where those values lie in each block

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if columns.patch is None or columns.patch not in self.picks:
            return current
        picked = self.picks[columns.patch]
        increment = np.zeros(current.shape[1:])
        increment[picked.depth, picked.column] = self.change[picked.where]
        return shift(current, increment)
