"""A set of a state's columns, and the stages of an analysis that work on such a set.

A "column" is all the state values that share a position, and so share the weights of a local filter: every
level of every variable at a grid point or, under vertical localisation, one level of them. The members'
values in some columns are an array (member, depth, column), where "depth" counts the values in a column.

A "patch" is a box of columns, the unit of parallel work; see `tiling`.
"""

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
#: What the stages report about one patch, by name, for the analysis to combine over all patches.
Tally = dict[str, Any]


@dataclass(eq=False)
class Columns:
    """What a stage may know of some columns, besides the ensemble's values in them.

    The columns are either a whole patch, or single values from anywhere, each taken as a column of depth 1.
    Their positions, numbers and climatology are costly and often not needed. So they are given as functions,
    which are called when `points`, `numbers` and `climatology` are first read.
    """

    locate: Callable[[], Points]
    read_numbers: Callable[[], np.ndarray]
    #: Returns the climatology's members on (member, depth, column); None if there is no climatology.
    read_climatology: Callable[[], np.ndarray] | None
    #: The number of the patch, if the columns are one.
    patch: int | None = None
    #: The flat positions in the state, if the columns are single values of it.
    index: np.ndarray | None = None
    _cache: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)
    #: Returns `climatology_variance` without forming all the anomalies, where there is a way to.
    read_variance: Callable[[], np.ndarray] | None = None
    #: If the columns are predictions of observations: the number of each one's state variable, or -1.
    variable: np.ndarray | None = None
    #: Whether all their values will be rounded to float32, so that no more accuracy is needed.
    is_float32: bool = False

    @cached_property
    def points(self) -> Points:
        """The position of each column."""
        return self.locate()

    @cached_property
    def numbers(self) -> np.ndarray:
        """The number of each column in the whole state; -1 for one that is not updated."""
        return self.read_numbers()

    @cached_property
    def climatology(self) -> tuple[np.ndarray, np.ndarray]:
        """The climatology's mean (depth, column), and its anomalies over sqrt(n - 1) for its n members."""
        assert self.read_climatology is not None
        return covariance_factor(self.read_climatology())

    @cached_property
    def climatology_variance(self) -> np.ndarray:
        """The climatology's variance, on (depth, column)."""
        if self.read_variance is not None:
            return self.read_variance()
        _, factor = self.climatology
        return sum_of_squares(factor)

    def take(self, index: np.ndarray) -> Columns:
        """Return some of these columns, by their places among them."""
        read_all = self.read_climatology
        subset = Columns(
            locate=lambda: self.points.take(index),
            read_numbers=lambda: self.numbers[index],
            read_climatology=None if read_all is None else lambda: read_all()[..., index],
            index=None if self.index is None else self.index[index],
            variable=None if self.variable is None else self.variable[index],
            is_float32=self.is_float32,
        )
        if "climatology" in vars(self):  # it is cached already, so it need not be read again
            mean, factor = self.climatology
            subset.climatology = mean[..., index], factor[..., index]
        return subset

    def with_climatology(self, read: Callable[[], np.ndarray]) -> Columns:
        """Return the same columns with another climatology. They share positions and cache with these."""
        return Columns(
            locate=lambda: self.points,
            read_numbers=lambda: self.numbers,
            read_climatology=read,
            patch=self.patch,
            index=self.index,
            _cache=self._cache,
            variable=self.variable,
            is_float32=self.is_float32,
        )

    def cached_for(self, owner: Any, make: Callable[[], T]) -> T:
        """Return `make()`, which is cached with these columns for as long as the object `owner` lives."""
        value = self._cache.get(owner)
        if value is None:
            value = self._cache[owner] = make()
        return value

    def near(self, localisation: Localisation) -> tuple[np.ndarray, Neighbours]:
        """Return the indices of the sources that may reach these columns, and each column's neighbours."""
        return self.cached_for(localisation, lambda: localisation.near(self.points))


class Stage(Protocol):
    """One step of an analysis, such as the filter's update or the enforcing of limits.

    It is given the `prior` and the `current` values, which are the previous stage's result. Both are float64
    arrays (member, depth, column). It returns the new values and changes neither. It may report in `tally`.

    What it does to one value must not depend on which other columns it is given. That is why patches can be
    worked on in any order, and why the result has no seams.

    A stage may set these attributes to True, to save work:

    - `takes_single`: it may be given float32, and then returns float32.
    - `ignores_climatology`: it may be given columns without a climatology, so a lazy state need not read it.
    - `only_rounds`: it just rounds to the variables' types, so a state may do that without calling it.
    """

    def __call__(
        self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally
    ) -> np.ndarray: ...
