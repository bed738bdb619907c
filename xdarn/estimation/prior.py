"""The prior on the variances, which keeps the model as the user stated it unless the data clearly disagree.

The model is S = sum of theta_k K_k; see `components`. The "variances" theta are factors on the shapes K. Some
words:

- A *channel* is one variable of one instrument, and a *platform* is one float, station or satellite pass.
- A *stationary* component is background error that the members lack, correlated by distance alone.
- A channel's *white* error is the uncorrelated part, over the stated variance: the factor on the stated R,
  plus the *representation* error, which is a constant variance for what the grid cannot hold.

The prior is a penalty on the log likelihood l, as in the lasso. What is maximised is

    l(theta) - SIGNIFICANCE * sum of c_j |departure_j| / (the standard error of departure_j)

A departure from the stated model is thus pulled back by c of its own standard errors, and one that is smaller
than that stays at zero. The departures are:

- the climatological and the stationary variances, with c = 1;
- the correlated variances, with c = `ERROR_SCEPTICISM`;
- a channel's white error less 1, with c = 1 above zero and c = `ERROR_SCEPTICISM` below.

The penalty also settles what the likelihood cannot. A smooth signal in one instrument's innovations might be
that instrument's correlated error, or the background's error. It counts as the background's, because a
correlated error has the larger penalty. There are two qualifications:

- With only one platform there is nothing to compare it with. A correlated error that has the shape of a
  background component is then ruled out altogether.
- A white error of 0.3 leaves 0.7 of the stated variance unaccounted for. That is *room* for a correlated
  error, whose penalty is lower as long as it fits in the room. That applies only in a cycle, where the
  background has had its chance to take up what is real.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from xdarn.estimation.components import Component, Shape
from xdarn.observations.instruments import Channel

#: By how many standard errors an estimate must depart from the stated model before it is believed.
SIGNIFICANCE = 1.0
#: The share of the stated error variance that always stays, which keeps R invertible.
LEAST_STATED_SHARE = 0.01

#: A correlated error, or a white one below the stated, needs this many times as much evidence as any other
#: change. (Too large an error costs a filter little, and too small a one much.) Within its room, a correlated
#: error needs `SIGNIFICANCE` divided by this.
ERROR_SCEPTICISM = 2.0
# A penalty, in standard errors, that no evidence overcomes.
_FORBIDDEN = 1e3
# The weight of an equation that is to hold exactly, in a least-squares problem whose other weights are 1.
_EXACT = 100.0
# What the equations leave over is less than this many standard errors.
_NEGLIGIBLE = 0.01


class VariancePrior:
    """The penalty for one list of components.

    `stated_variance` has the mean of each channel's stated error variances. The `lone` channels have no other
    platform to be compared with. `analyses` is how many analyses the evidence comes from.
    """

    def __init__(
        self,
        components: Sequence[Component],
        stated_variance: Mapping[Channel, float],
        *,
        lone: Collection[Channel] = (),
        analyses: float = 1.0,
    ) -> None:
        shapes = np.array([component.shape for component in components])
        self._lowest = np.where(shapes == Shape.STATED, LEAST_STATED_SHARE, 0.0)
        self._stated = np.flatnonzero(shapes == Shape.STATED)
        self._correlated = np.flatnonzero(shapes == Shape.CORRELATED)
        self._is_cycled = analyses > 1

        self._penalty = np.isin(shapes, [Shape.CLIMATOLOGY, Shape.STATIONARY]).astype(float)
        self._penalty[self._correlated] = ERROR_SCEPTICISM
        # A cycle tests these components anew at each analysis, so that one would soon pass by chance, and
        # kriging with it would add noise. The largest of m chance departures grows as sqrt(log m), and so
        # does the penalty. The climatology is spared, since a small ensemble needs it early.
        self._penalty[shapes != Shape.CLIMATOLOGY] *= np.sqrt(1 + np.log(analyses))
        shortest = min((c.length for c in components if c.shape is Shape.STATIONARY), default=0.0)
        for k in self._correlated.tolist():
            component = components[k]
            # The background has no component that is shorter than `shortest`, or that lies within a profile.
            might_be_background = component.length >= shortest and component.vertical_length == np.inf
            if component.channel in lone and might_be_background:
                self._penalty[k] = _FORBIDDEN

        # Both matrices have a row for each channel. `_white @ variances` is its white error, and
        # `_in_channel` marks which of the correlated components are its own.
        self._white = np.zeros((len(self._stated), len(components)))
        self._in_channel = np.zeros((len(self._stated), len(self._correlated)))
        for row, k in enumerate(self._stated.tolist()):
            channel = components[k].channel
            self._white[row, k] = 1.0
            representation = Component(Shape.REPRESENTATION, *channel)
            if representation in components:
                self._white[row, components.index(representation)] = 1 / stated_variance[channel]
            self._in_channel[row] = [components[j].channel == channel for j in self._correlated.tolist()]

    def most_probable(
        self, variances: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Return the variances that maximise the likelihood's quadratic around `variances`, less the penalty.

        `gradient` and `information` are twice the gradient of l, and twice its Fisher information.

        It is solved as non-negative least squares. The unknowns are, in this order:

        - each variance above its lowest value, times the root of its information;
        - `within`: the part of each correlated variance that lies within its channel's room, in those units;
        - for each channel: the `excess` of its white error over the stated one, its `deficit`, and the
          `spare` room. These make the absolute values and the inequality linear.
        """
        count = len(variances)
        channels = len(self._stated)
        scale = np.sqrt(information.diagonal())
        scale[scale == 0] = 1.0  # such a component has met no observation
        to_variances = np.zeros((count, count + len(self._correlated) + 3 * channels))
        to_variances[:, :count] = np.diag(1 / scale)
        within = count + np.arange(len(self._correlated))
        to_variances[self._correlated, within] = 1 / scale[self._correlated]
        excess, deficit, spare = count + len(within) + np.arange(3 * channels).reshape(3, channels)

        # In these units every gradient has the standard error sqrt(2).
        penalty = np.zeros(to_variances.shape[1])
        penalty[:count] = self._penalty
        penalty[within] = 1 / ERROR_SCEPTICISM
        penalty[excess] = 1.0
        penalty[deficit] = ERROR_SCEPTICISM
        slope = gradient @ to_variances - SIGNIFICANCE * np.sqrt(2) * penalty

        # Two equations for each channel:  white - excess + deficit = 1,  and  within + spare = room.
        # Each is scaled by a `unit` that makes it as stiff as the likelihood of the variances in it.
        unit = scale[self._stated]
        white_equations = unit[:, None] * self._white @ to_variances
        white_equations[np.arange(channels), excess] = -1.0
        white_equations[np.arange(channels), deficit] = 1.0
        white_targets = unit * (1 - self._white @ self._lowest)

        white = self._white @ variances
        room = np.maximum(1 - white, 0.0) * self._is_cycled
        room_equations = np.zeros_like(white_equations)
        room_equations[:, within] = self._in_channel / scale[self._correlated]
        # This unit makes the equation's largest coefficient 1, so that `_EXACT` weighs the same in each.
        room_unit = 1 / np.maximum(room_equations.max(axis=1, initial=0.0), 1 / unit)
        room_equations *= room_unit[:, None]
        room_equations[np.arange(channels), spare] = 1.0

        # The unknowns at the present `variances`, about which the quadratic was taken.
        start = np.zeros(len(slope))
        start[:count] = (variances - self._lowest) * scale
        start[excess] = unit * np.maximum(white - 1, 0.0)
        start[deficit] = unit * np.maximum(1 - white, 0.0)

        # With curvature = U^T U, the quadratic is greatest where |U (x - start) - U^-T slope| is least.
        # A slight ridge makes it definite, and leaves where they are the variances that nothing tells apart.
        curvature = to_variances.T @ information @ to_variances + 1e-6 * np.eye(len(start))
        U = linalg.cholesky(curvature, check_finite=False)
        targets = U @ start + linalg.solve_triangular(U, slope, trans="T", check_finite=False)
        x, _ = nnls(
            np.vstack([U, _EXACT * white_equations, _EXACT * room_equations]),
            np.concatenate([targets, _EXACT * white_targets, _EXACT * room_unit * room]),
            maxiter=50 * len(start),
        )
        x[x < _NEGLIGIBLE] = 0.0
        result = self._lowest + to_variances @ x
        for channel in np.flatnonzero((x[excess] == 0) & (x[deficit] == 0)):  # exactly as stated
            result[self._white[channel] > 0] = 0.0
            result[self._stated[channel]] = 1.0
        return result
