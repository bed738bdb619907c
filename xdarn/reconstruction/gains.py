"""The filters whose mean is linear in the innovation, applied to many innovations at once.

All times draw their observations from one list of sites. Y has a row for each, whitened as in `Departures`.
A network is a list of those rows, and its `innovations` are (time, row).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.core.letkf import letkf
from xdarn.core.members import combine
from xdarn.core.serial_times import replay_turns, take_turns
from xdarn.core.transform import EnsembleSpace
from xdarn.filters.base import Filter
from xdarn.filters.kalman import ETKF, DEnKF
from xdarn.filters.local import EAKF, LETKF
from xdarn.grids.localisation import Localisation
from xdarn.settings.declaration import declared
from xdarn.state.columns import Columns

# The most sites whose mutual tapers are held.
_MOST_SERIAL = 4096
# The settings under which the values observed do nothing but move the mean. Any other must be at its default.
_LINEAR = {"inflation", "posterior_inflation", "rtps", "rtpp", "variables", "seed"}
_LINEAR |= {"radius", "vertical_radius"}


class Shared(NamedTuple):
    """The sites that some times observe, in the order of their rows, and those times' innovations."""

    sites: np.ndarray
    innovations: np.ndarray


#: From a block's columns, anomalies and (site, column) tapers to, for each network in turn, the increments
#: (time, depth, column) and the new anomalies.
Gains = Callable[[Columns, np.ndarray, np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]


def is_linear(filter: Filter) -> bool:
    """Whether a filter has `Gains`. A subclass does unless it changes the update, or a setting of its own."""
    others = (field for name, field in declared(type(filter)).items() if name not in _LINEAR)
    plain = all(getattr(filter, field.name) == field.default for field in others)
    return plain and any(_updates_as(filter, kind) for kind in (ETKF, DEnKF, LETKF, EAKF))


def _updates_as(filter: Filter, kind: type[Filter]) -> bool:
    steps = ("update", "update_block")
    return all(getattr(type(filter), step, None) is getattr(kind, step, None) for step in steps)


def gains_of(filter: Filter, departures: Departures, networks: Sequence[Shared]) -> Gains | None:
    """Those of a filter that `is_linear`, unless it is better left to analyse each time alone."""
    localisation = departures.localisation
    if localisation is None:
        return _global(filter, departures, networks)
    if _updates_as(filter, LETKF):
        return _local(departures.anomalies, localisation, networks)
    if len(departures.anomalies) > _MOST_SERIAL:
        return None
    turns = list(take_turns(localisation.among_themselves().dense, departures.anomalies, networks))
    return lambda columns, anomalies, taper: replay_turns(taper, anomalies, turns)


def _global(filter: Filter, departures: Departures, networks: Sequence[Shared]) -> Gains:
    each = [replace(departures, anomalies=departures.anomalies[s], innovation=d[0]) for s, d in networks]
    rules = [filter.update(own) for own in each]
    weights = [EnsembleSpace(own.anomalies).gain(d) for own, (_, d) in zip(each, networks, strict=True)]

    def gains(columns: Columns, anomalies: np.ndarray, taper: np.ndarray) -> Iterator[tuple]:
        for rule, own in zip(rules, weights, strict=True):
            yield combine(own, anomalies), rule(columns, anomalies)[1]

    return gains


def _local(seen: np.ndarray, localisation: Localisation, networks: Sequence[Shared]) -> Gains:
    """The LETKF's gain is W Y (I + G)^-1 x, and its transform applied twice is (I + G)^-1."""

    def gains(columns: Columns, anomalies: np.ndarray, taper: np.ndarray) -> Iterator[tuple]:
        for sites, innovations in networks:
            index, neighbours = localisation.take(sites).near(columns.points)
            Y, d = seen[sites[index]], innovations[:, index]
            increment, posterior = letkf(neighbours, anomalies.copy(), Y, np.ascontiguousarray(d[0]))
            if len(d) == 1:
                yield increment[None], posterior
                continue
            twice = letkf(neighbours, posterior.copy(), Y, np.zeros(len(Y)))[1]
            gain = combine(Y, twice) * taper[sites[index], None]
            yield np.tensordot(d / math.sqrt(len(anomalies) - 1), gain, 1), posterior

    return gains
