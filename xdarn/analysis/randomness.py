"""Random numbers that depend only on the filter's seed and on the observations.

New observations give new numbers, and the same observations, in any order, give the same numbers. So no
generator is kept between analyses, and a resumed run repeats exactly what the unbroken one would do.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def generator(seed: int, values: np.ndarray, times: np.ndarray) -> np.random.Generator:
    """Return the generator for the analysis of observations with these values and times."""
    return np.random.default_rng([seed, observations_key(values, times)])


def seed_for_repeat(seed: int, repeat: int) -> int:
    """Return the seed for observations that are assimilated again, for the `repeat`th time."""
    return seed + (repeat << 64)


def observations_key(values: np.ndarray, times: np.ndarray) -> int:
    """Return a checksum that tells sets of observations apart, whatever the order of their rows."""
    # Single precision, so that a trip through a CSV file or a change of units leaves the key as it was.
    rounded = np.sort(values).clip(-1e38, 1e38).astype(np.float32)
    rounded = rounded + 0  # turns -0.0 into 0.0, whose bytes differ
    key = zlib.crc32(rounded.tobytes())

    if times.dtype.kind in "iuf":
        time_bytes = np.sort(times.astype(float)).tobytes()
    elif times.dtype.kind == "M":
        time_bytes = np.sort(times.astype("datetime64[s]")).tobytes()
    else:  # cftime dates
        time_bytes = " ".join(sorted(map(str, set(times)))).encode()
    return zlib.crc32(time_bytes, key)


@dataclass(frozen=True, eq=False)
class LocalRandomness:
    """Random numbers for a local filter, which must not depend on how the state is cut into blocks."""

    seed: int
    values: np.ndarray  # of the used observations
    times: np.ndarray
    predicted: np.ndarray  # the background at each of them, which tells equal values apart
    members: int

    @cached_property
    def _key(self) -> int:
        return observations_key(self.values, self.times)

    @cached_property
    def observation_noise(self) -> np.ndarray:
        """Standard normal draws, (observations, members), dealt out regardless of the rows' order."""
        rng = np.random.default_rng(np.random.SeedSequence([self.seed, self._key], spawn_key=[0]))
        draws = rng.standard_normal((len(self.values), self.members))
        rank = np.argsort(np.lexsort((self.predicted, self.values)))
        return draws[rank]

    def column_generator(self, column_number: int) -> np.random.Generator:
        """Return the generator of the column that has this number in the whole state."""
        stream = [1, column_number + 1]  # a column that is no part of the state has the number -1
        return np.random.default_rng(np.random.SeedSequence([self.seed, self._key], spawn_key=stream))
