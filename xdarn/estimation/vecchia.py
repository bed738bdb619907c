"""A sparse R^-1/2 for correlated errors, by the approximation of Vecchia (1988).

The rows are put in order, and each is regressed on its few nearest predecessors. Its whitened value is the
residual of that regression over the residual's standard deviation. Whitened rows have independent errors,
and each still belongs to one place, so any local filter can use them as it uses ordinary ones. Time and
memory are linear in the observations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xdarn.estimation.components import OBSERVATION_SHAPES, Shape, error_shape, stationary_shape
from xdarn.estimation.model import InnovationModel
from xdarn.estimation.rows import Pairs, Rows
from xdarn.observations.instruments import Channel

#: Each row is regressed on this many others.
PREDECESSORS = 24
# So many small regressions are solved in one call.
_BATCH = 512


def inverse_root(
    model: InnovationModel, rows: Rows, added_variance: np.ndarray, *, with_stationary: bool = False
) -> sparse.csr_array:
    """Return a sparse U for which U^T U is near R^-1. `added_variance` comes from the robust weights.

    `with_stationary` counts the stationary background error as part of R. In the order of `ordering`, U is
    lower triangular.
    """
    variance = model.error_variance(rows.channel, rows.stated_std) + added_variance
    stationary = {component.variable for component, _ in model.terms(Shape.STATIONARY) if with_stationary}

    # Rows of different sets are uncorrelated. A set is a variable if it has a stationary error, or a channel.
    sets: dict[str | Channel, list[int]] = {}
    for number, channel in enumerate(model.channels):
        if channel.variable in stationary:
            sets.setdefault(channel.variable, []).append(number)
        elif model.is_correlated(channel):
            sets[channel] = [number]

    order = ordering(rows)
    is_white = np.ones(len(rows), dtype=bool)
    entries = []
    for key, channels in sets.items():
        members = order[np.isin(rows.channel[order], channels)]
        if len(members):
            is_white[members] = False
            by_platform = isinstance(key, Channel)
            covariance = partial(_covariance, model, channels, added_variance, not by_platform)
            entries.append(
                _regressions(rows, members, _predecessors(model, rows, members, by_platform), covariance)
            )

    white = np.flatnonzero(is_white)
    entries.append((1 / np.sqrt(variance[white]), white, white))
    values, row, column = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (row, column)), (len(rows), len(rows)))


def ordering(rows: Rows) -> np.ndarray:
    """Return the rows in a sweep across the domain, in which a row's predecessors are always near it."""
    # The innovation only breaks ties, so that the order in which the rows were given has no say.
    return np.lexsort((rows.innovation, rows.channel, rows.level, rows.place))


def _predecessors(model: InnovationModel, rows: Rows, members: np.ndarray, by_platform: bool) -> np.ndarray:
    """Return each member's nearest earlier ones, as positions in `members`, (members, few); -1 for none."""
    coordinates = [rows.xyz[members]]
    extent = float(np.linalg.norm(np.ptp(coordinates[0], axis=0))) or 1.0
    level = np.nan_to_num(rows.level[members])
    if np.ptp(level) > 0:
        # The radii say what a step in the vertical is worth. Without them it is worth almost nothing, so
        # that the rows of one profile are each other's nearest neighbours.
        stretch = model.taper.horizontal / model.taper.vertical if max(model.taper) < math.inf else 0.0
        stretch = max(stretch, 1e-6 * extent / np.ptp(level))
        coordinates.append(stretch * level[:, None])
        extent += stretch * np.ptp(level)
    if by_platform:  # move the platforms further apart than any two places are
        coordinates.append(2 * extent * rows.platform[members, None])
    xyz = np.hstack(coordinates)

    # About half of a row's neighbours come before it.
    ranks = np.arange(1, min(3 * PREDECESSORS, len(members)) + 1)
    distance, nearest = cKDTree(xyz).query(xyz, k=ranks, distance_upper_bound=1.5 * extent)
    is_earlier = nearest < np.arange(len(members))[:, None]
    # Ties in distance are broken by position, with round-off removed, so that the choice is repeatable.
    distance = np.where(is_earlier, distance, np.inf).astype(np.float32)
    chosen = np.lexsort((nearest, distance), axis=1)[
        :, : min(PREDECESSORS, int(is_earlier.sum(axis=1).max()))
    ]
    return np.take_along_axis(np.where(is_earlier, nearest, -1), chosen, axis=1)


def _regressions(
    rows: Rows, members: np.ndarray, predecessors: np.ndarray, covariance: Callable[[Pairs], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries of U in the rows `members`: their values, rows and columns."""
    sets = np.column_stack([members[predecessors], members])  # each row comes last in its own set
    is_real = np.column_stack([predecessors >= 0, np.ones(len(members), dtype=bool)])
    size = sets.shape[1]

    coefficients = np.empty(sets.shape)
    for start in range(0, len(members), _BATCH):
        batch = slice(start, start + _BATCH)
        matrices = covariance(Pairs(rows, sets[batch]))
        np.einsum("sii->si", matrices)[...] *= 1 + 1e-8  # rows at one place may be perfectly correlated
        both_real = is_real[batch, :, None] & is_real[batch, None, :]
        matrices = np.where(both_real, matrices, np.eye(size))
        # The last column of the inverse is the regression's residual operator over the residual's variance.
        last_column = np.linalg.solve(matrices, np.eye(size)[-1])
        coefficients[batch] = last_column / np.sqrt(last_column[:, -1:])
    return coefficients[is_real], np.repeat(members, is_real.sum(axis=1)), sets[is_real]


def _covariance(
    model: InnovationModel,
    channels: list[int],
    added_variance: np.ndarray,
    with_stationary: bool,
    pairs: Pairs,
) -> np.ndarray:
    """Return R within many small sets of rows, which are all of these `channels`: (sets, m, m)."""
    shape = np.shape(pairs.index)  # type: ignore[arg-type]
    total = np.zeros((*shape, shape[-1]))
    diagonal = np.einsum("sii->si", total)
    diagonal += added_variance[pairs.index]

    for number in channels:
        channel = model.channels[number]
        in_channel = pairs.rows.channel[pairs.index] == number
        for component, variance in model.terms(*OBSERVATION_SHAPES):
            if component.channel != channel:
                continue
            matrix = variance * error_shape(component, pairs, model.stated_correlations.get(channel))
            if matrix.ndim == 2:
                diagonal += matrix * in_channel
            else:
                total += matrix * (in_channel[:, :, None] & in_channel[:, None, :])

    variable = model.channels[channels[0]].variable
    for component, variance in model.terms(Shape.STATIONARY) if with_stationary else ():
        if component.variable == variable:
            total += variance * stationary_shape(component, pairs, model.taper)
    return total
