"""Dividing the observations into blocks that are small enough for dense matrices.

Blocks are chosen by position alone, so neither the order of the rows nor the chunks of the state have a say.
Each is an array of row indices in `Rows.order`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.estimation.rows import Rows
from xdarn.state.support import spread_indices

#: The variances are fitted to at most this many rows of one analysis, and radii judged by half as many.
FITTED_ROWS = 2000
# With more rows than that, blocks are of this size, at which a row costs least. Fewer allow larger ones.
_SMALL_BLOCK = 250
LARGE_BLOCK = 700


class BlockSizes(NamedTuple):
    """How many rows a fit takes. Smaller blocks are quicker, and see less of long correlations."""

    fitted_rows: int
    small: int  # the size of a block if there are more rows than `fitted_rows`
    large: int  # and the most if there are not


FULL_SIZES = BlockSizes(fitted_rows=FITTED_ROWS, small=_SMALL_BLOCK, large=LARGE_BLOCK)


def compact_blocks(rows: Rows, sizes: BlockSizes = FULL_SIZES) -> list[np.ndarray]:
    """Return blocks of neighbouring rows that together hold every row once."""
    largest = sizes.large if len(rows) <= sizes.fitted_rows else sizes.small
    blocks = []
    to_split = [rows.order]
    while to_split:
        block = to_split.pop()
        if len(block) <= largest:
            blocks.append(block)
            continue
        # Halve it across its longest side. Rows that have no positions are halved as they lie.
        xyz = rows.xyz[block]
        along = np.argsort(xyz[:, np.ptp(xyz, axis=0).argmax()], kind="stable")
        to_split += [block[np.sort(half)] for half in np.array_split(along, 2)]
    return blocks


def sampled_blocks(rows: Rows, sizes: BlockSizes = FULL_SIZES) -> list[np.ndarray]:
    """Return blocks from which to fit the variances of very many rows.

    Each holds the rows nearest to some centre, and further ones ever more thinly. It thus has pairs at every
    distance, and tells of every correlation length. All channels get an equal share of it.
    """
    order = rows.order
    channels = np.split(order, np.flatnonzero(np.diff(rows.channel[order])) + 1)
    share = max(sizes.small // len(channels), 1)
    centres = order[spread_indices(len(order), sizes.fitted_rows // sizes.small)]

    blocks = []
    for centre in rows.xyz[centres]:
        parts = []
        for of_channel in channels:
            distance = np.linalg.norm(rows.xyz[of_channel] - centre, axis=1)
            nearest_first = np.argsort(distance, kind="stable")
            parts.append(of_channel[np.sort(nearest_first[_thinning_ranks(len(of_channel), share)])])
        blocks.append(np.concatenate(parts))
    return blocks


def _thinning_ranks(total: int, wanted: int) -> np.ndarray:
    """Return `wanted` ranks below `total`: the first ones all, and later ones in geometric progression."""
    if total <= wanted:
        return np.arange(total)
    return np.arange(wanted) + np.geomspace(1, total - wanted + 1, wanted).astype(np.intp) - 1
