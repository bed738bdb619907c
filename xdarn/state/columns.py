"""Some columns of a state, and the stages that work on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from xdarn.core.members import covariance_factor, sum_of_squares
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.grids.localisation import Localisation

T = TypeVar("T")
Tally = dict[str, Any]


@dataclass(eq=False)
class Columns:
    """What is known of some columns besides the ensemble's values. Each part is worked out on first use.

    They are the whole of the `patch` with that number, or else values from anywhere, each one deep. Those lie
    at the flat positions `index`, if they are part of the state.
    """

    locate: Callable[[], Points]
    number: Callable[[], np.ndarray]
    read_climatology: Callable[[], np.ndarray] | None
    patch: int | None = None
    index: np.ndarray | None = None
    _kept: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)
    read_variance: Callable[[], np.ndarray] | None = None  # a shorter way to `climatology_variance`

    def take(self, index: np.ndarray) -> Columns:
        """Some of these columns."""
        read = self.read_climatology
        part = Columns(
            lambda: self.points.take(index),
            lambda: self.numbers[index],
            read and (lambda: read()[..., index]),
            index=None if self.index is None else self.index[index],
        )
        if "climatology" in vars(self):  # already read
            part.climatology = self.climatology[0][..., index], self.climatology[1][..., index]
        return part

    def with_climatology(self, read: Callable[[], np.ndarray]) -> Columns:
        """The same columns, sharing what is worked out for them, under another climatology."""
        return Columns(lambda: self.points, lambda: self.numbers, read, self.patch, self.index, self._kept)

    @cached_property
    def points(self) -> Points:
        return self.locate()

    @cached_property
    def numbers(self) -> np.ndarray:
        """The number of each column in the whole state; -1 for one that is not updated."""
        return self.number()

    @cached_property
    def climatology(self) -> tuple[np.ndarray, np.ndarray]:
        """The climatology's mean, and its anomalies over sqrt(n - 1)."""
        assert self.read_climatology is not None
        return covariance_factor(self.read_climatology())

    @cached_property
    def climatology_variance(self) -> np.ndarray:
        return sum_of_squares(self.climatology[1]) if self.read_variance is None else self.read_variance()

    def kept(self, owner: Any, make: Callable[[], T]) -> T:
        """`make()`, kept for as long as `owner` lives."""
        found = self._kept.get(owner)
        if found is None:
            found = self._kept[owner] = make()
        return found

    def near(self, localisation: Localisation) -> tuple[np.ndarray, Neighbours]:
        return self.kept(localisation, lambda: localisation.near(self.points))


class Stage(Protocol):
    """One stage of an analysis. What it does to a value depends on nothing else among the columns.

    It gets the prior and the stage before's result, each (member, depth, column), and returns its own
    result, changing neither. It may leave findings in `tally`.

    The arrays are float64, and a lazy state reads its climatology along with them. A stage can spare it
    that: with a true `takes_single` it may be given float32, and then returns that; with a true
    `ignores_climatology` it may be given columns that have none. One that `only_rounds` to the variables'
    types need not be called at all.
    """

    def __call__(
        self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally
    ) -> np.ndarray: ...
