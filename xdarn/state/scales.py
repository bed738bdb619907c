"""The maps between a bounded variable x and a variable z on which a Kalman update can be made.

A scale is made from the `prior` members of some grid cells, an array with members first, and each cell gets
its own map. `forward` takes x to z, and `backward` takes z to x. Every branch is worked out for every cell,
so the caller must silence floating-point warnings. `transforms` applies the scales to a state.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit, ndtri

from xdarn.state.marginals import adjust_marginals

#: A member counts as on a bound if it is nearer to it than this share of the members' standard deviation.
_NEGLIGIBLE_DISTANCE = 1e-6


class BoundedScale:
    """z = log(x - lower) - log(upper - x), without the term of a bound that is infinite.

    A member that lies on a bound has no such z. It is given that of a point a "margin" inside: half way to
    the cell's nearest member that is not on a bound. From there it leaves the bound smoothly if it is pushed
    inwards, and otherwise stays on it.
    """

    def __init__(self, prior: np.ndarray, lower: float, upper: float, dtype: np.dtype) -> None:
        self.prior = prior
        self.lower = lower
        self.upper = upper
        #: It is infinite if there is only one bound.
        self.width = upper - lower
        self.has_two_bounds = math.isfinite(self.width)

        stored_lower = dtype.type(lower)
        stored_upper = dtype.type(upper)
        #: If there is only one bound: that, as the variable's type holds it.
        self.only_bound = float(stored_lower if math.isfinite(lower) else stored_upper)
        # The type's last values inside the bounds. No rounding can put these on a bound or past it.
        self.least_inside = float(np.nextafter(stored_lower, stored_upper))
        self.greatest_inside = float(np.nextafter(stored_upper, stored_lower))

    def touches_bound(self) -> np.ndarray:
        """Return a mask of the cells that have a member on a bound, or as good as on it."""
        distance = np.minimum(self.prior.min(axis=0) - self.lower, self.upper - self.prior.max(axis=0))
        rounding = min(self.least_inside - self.lower, self.upper - self.greatest_inside)
        return (distance <= _NEGLIGIBLE_DISTANCE * self.prior.std(axis=0)) | (distance < rounding)

    def _margins(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's margin at the lower bound, and at the upper."""
        inside = (self.prior >= self.least_inside) & (self.prior <= self.greatest_inside)
        if_none_inside = (self.width if self.has_two_bounds else 1.0) / len(self.prior)

        def margin(distance_from_bound: np.ndarray) -> np.ndarray:
            nearest = np.min(distance_from_bound, axis=0, where=inside, initial=np.inf)
            return np.where(nearest < np.inf, nearest, if_none_inside) / 2

        return margin(self.prior - self.lower), margin(self.upper - self.prior)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return z for the `values`. One beyond a bound counts as on it."""
        from_lower = values - self.lower
        from_upper = self.upper - values

        on_lower = values < self.least_inside
        on_upper = values > self.greatest_inside
        if on_lower.any() or on_upper.any():
            lower_margin, upper_margin = self._margins()
            from_lower = np.where(on_upper, self.width - upper_margin, from_lower)
            from_lower = np.where(on_lower, lower_margin, from_lower)
            from_upper = np.where(on_lower, self.width - lower_margin, from_upper)
            from_upper = np.where(on_upper, upper_margin, from_upper)

        if self.has_two_bounds:
            return np.log(from_lower) - np.log(from_upper)
        if math.isfinite(self.lower):
            return np.log(from_lower)
        return -np.log(from_upper)

    def backward(self, z: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return x for `z`, which is an update of `forward(before)`."""
        if self.has_two_bounds:
            # Measuring from the nearer bound keeps the precision there.
            values = np.where(z < 0, self.lower + self.width * expit(z), self.upper - self.width * expit(-z))
        elif math.isfinite(self.lower):
            values = self.lower + np.exp(z)
        else:
            values = self.upper - np.exp(-z)

        was_on_lower = before < self.least_inside
        was_on_upper = before > self.greatest_inside
        if not (was_on_lower.any() or was_on_upper.any()):
            return values.clip(self.least_inside, self.greatest_inside)

        # A member that was on a bound began a margin inside. Map that point back onto the bound, linearly,
        # leaving the other bound where it is.
        lower_margin, upper_margin = self._margins()
        from_lower = (values - self.lower - lower_margin) / (1 - lower_margin / self.width)
        values = np.where(was_on_lower, self.lower + from_lower, values)
        from_upper = (self.upper - values - upper_margin) / (1 - upper_margin / self.width)
        values = np.where(was_on_upper, self.upper - from_upper, values)

        stays_on_lower = was_on_lower & (values < self.least_inside)
        stays_on_upper = was_on_upper & (values > self.greatest_inside)
        inside = values.clip(self.least_inside, self.greatest_inside)
        return np.where(stays_on_lower | stays_on_upper, before, inside)


class QuantileScale:
    """The normal scores of each cell's own members, for amounts that are never negative and often zero.

    The member of rank k among n, counting from 0, has the z at which the normal distribution reaches
    (k + 1/2) / n. Equal members share the mean of their scores, and every z among the scores of the zeros is
    zero again. Between members the map is linear. Beyond them::

        x = greatest + (z - highest score) * slope
        x = least * exp((z - lowest score) * decay)
    """

    def __init__(self, prior: np.ndarray) -> None:
        count = len(prior)
        #: Each cell's members in ascending order; all NaN if any is missing.
        self.members = np.where(np.isfinite(prior).all(axis=0), np.sort(prior, axis=0), np.nan)
        self.scores = ndtri((np.arange(count) + 0.5) / count)
        self.least = self.members[0]
        self.greatest = self.members[-1]

        # Each tail sets out with the slope of the line from the mean, at z = 0, to the outermost member.
        mean = self.members.mean(axis=0)
        self.slope = np.maximum(self.greatest - mean, 0) / self.scores[-1]
        self.decay = np.maximum(mean - self.least, 0) / self.scores[-1] / self.least

    def _member_of_rank(self, rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.members, rank, axis=0)

    def _count_members(self, compare: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Return, for each value, for how many of its cell's members `compare(member, value)` holds.

        This is `np.searchsorted` by bisection, in all the cells at once.
        """
        total = len(self.members)
        count = np.zeros(values.shape, np.intp)
        for power in reversed(range(total.bit_length())):
            trial = np.minimum(count + 2**power, total)
            count = np.where(compare(self._member_of_rank(trial - 1), values), trial, count)
        return count

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return z for the `values`. It is 0 in a cell whose members are all equal."""
        scores = self.scores
        below = self._count_members(np.less, values)
        below_or_equal = self._count_members(np.less_equal, values)

        # Between two members.
        rank_above = below.clip(1, len(scores) - 1)
        member_below = self._member_of_rank(rank_above - 1)
        fraction = (values - member_below) / (self._member_of_rank(rank_above) - member_below)
        z = scores[rank_above - 1] + fraction * np.diff(scores)[rank_above - 1]

        # Equal to one member or more.
        running_total = np.cumsum([0.0, *scores])
        mean_score = (running_total[below_or_equal] - running_total[below]) / (below_or_equal - below)
        z = np.where(below_or_equal > below, mean_score, z)

        # Beyond the members.
        z = np.where(values > self.greatest, scores[-1] + (values - self.greatest) / self.slope, z)
        log_ratio = np.log(np.maximum(values / self.least, np.finfo(float).eps))
        z = np.where(values < self.least, scores[0] + log_ratio / self.decay, z)
        return np.where(self.least == self.greatest, 0.0, z)

    def backward(self, z: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return x for `z`. Only `BoundedScale` needs the values from `before`."""
        scores = self.scores
        rank_above = np.searchsorted(scores, z).clip(1, len(scores) - 1)
        fraction = ((z - scores[rank_above - 1]) / np.diff(scores)[rank_above - 1]).clip(0, 1)
        member_below = self._member_of_rank(rank_above - 1)
        values = member_below + fraction * (self._member_of_rank(rank_above) - member_below)

        values = np.where(z > scores[-1], self.greatest + (z - scores[-1]) * self.slope, values)
        in_lower_tail = (z < scores[0]) & (self.least > 0)
        return np.where(in_lower_tail, self.least * np.exp((z - scores[0]) * self.decay), values)


class OwnScale:
    """z = x in the cells marked `own`. The other cells are left to the scale `bounded`.

    The update is made on the values themselves. `backward` then gives the members the distribution that
    Bayes' rule gives the cell's actual prior, which keeps within the bounds; see `marginals`.
    """

    def __init__(self, bounded: BoundedScale, own: np.ndarray) -> None:
        self.bounded = bounded
        self.own = own

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return z for the `values`."""
        if self.own.all():
            return values
        return np.where(self.own, values, self.bounded.forward(values))

    def backward(self, z: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return x for `z`, which is an update of `forward(before)`."""
        bounded = self.bounded
        values = before.copy() if self.own.all() else bounded.backward(z, before)

        moved = self.own & np.isfinite(z).all(axis=0) & (z != before).any(axis=0)
        has_spread = before.std(axis=0) > 1e-12 * np.abs(before).max(axis=0)
        adjusted = moved & has_spread
        if adjusted.any():
            values[:, adjusted] = adjust_marginals(
                before[:, adjusted], z[:, adjusted], bounded.lower, bounded.upper
            )
        shifted = moved & ~has_spread  # only a climatology can move these
        values[:, shifted] = self._shifted(before[:, shifted], z[:, shifted])

        # No rounding may put a value on a bound, unless some member of the cell was there.
        least = np.minimum(before.min(axis=0), bounded.least_inside)
        greatest = np.maximum(before.max(axis=0), bounded.greatest_inside)
        return np.where(moved, values.clip(least, greatest), values)

    def _shifted(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return `after`, except that a step towards a bound closes the gap to it only exponentially."""
        step = after - before
        bound = np.where(step < 0, self.bounded.lower, self.bounded.upper)
        gap = bound - before
        return np.where(np.isfinite(bound), bound - gap * np.exp(-np.abs(step / gap)), after)
