"""The update of a linear filter, applied to the innovations of many times at once.

In the ETKF, DEnKF, LETKF and EAKF the new anomalies do not depend on the values observed, and the increment
of the mean is a gain matrix times the innovation. So times that have the same prior, and observe the same
places with the same errors, need just one update of the anomalies and one gain.

- A "site" is an observation apart from its value and time. Y has a row for each: R^-1/2 H X' / sqrt(n - 1).
- A "network" is the list of sites that some times observe.
- A "column" is all the state values at one position. A "block" of columns is (member, depth, column).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.analysis.method import Algorithm, Method
from xdarn.core.letkf import letkf
from xdarn.core.members import combine
from xdarn.core.serial_times import network_steps, replay_network_steps
from xdarn.core.transform import EnsembleSpace
from xdarn.filters.base import Filter
from xdarn.grids.localisation import Localisation
from xdarn.settings.declaration import declared_settings
from xdarn.state.columns import Columns

_LINEAR_ALGORITHMS = (Algorithm.ETKF, Algorithm.DENKF, Algorithm.LETKF, Algorithm.EAKF)
#: The settings that keep a filter linear, whatever their values. Any other must be at its default.
_LINEAR_SETTINGS = {
    "inflation",
    "posterior_inflation",
    "rtps",
    "rtpp",
    "variables",
    "seed",
    "radius",
    "vertical_radius",
}
#: The most sites for the localised EAKF, which holds the taper between every two of them.
_MOST_SERIAL_SITES = 4096


class SharedNetwork(NamedTuple):
    """The sites that some times observe, and those times' innovations."""

    #: Rows of Y, in the order in which they are assimilated.
    sites: np.ndarray
    #: Whitened, (time, site).
    innovations: np.ndarray


#: For each network in turn: the increments of its times' means, (time, depth, column), and the new anomalies.
BlockUpdates = Iterator[tuple[np.ndarray, np.ndarray]]
#: Updates a block, given its columns, its inflated anomalies, and the taper as (site, column).
SharedUpdate = Callable[[Columns, np.ndarray, np.ndarray], BlockUpdates]


def is_linear(filter: Filter, method: Method) -> bool:
    """Return whether the values observed do nothing but move the mean, in proportion to the innovation.

    A user's subclass qualifies unless it changes the update, or has a setting of its own off its default.
    """
    if method.algorithm not in _LINEAR_ALGORITHMS:
        return False
    return all(
        name in _LINEAR_SETTINGS or getattr(filter, field.name) == field.default
        for name, field in declared_settings(type(filter)).items()
    )


def shared_update(
    method: Method, departures: Departures, networks: Sequence[SharedNetwork]
) -> SharedUpdate | None:
    """Return the update of a filter that `is_linear`, or None if each time is better analysed alone.

    `departures` are those of all the sites. Their innovation is not used.
    """
    localisation = departures.localisation
    if localisation is None:
        return _global_update(method, departures, networks)
    if method.algorithm is Algorithm.LETKF:
        return _letkf_update(departures.anomalies, localisation, networks)
    if len(departures.anomalies) > _MOST_SERIAL_SITES:
        return None
    return _serial_update(departures.anomalies, localisation, networks)


def _global_update(method: Method, departures: Departures, networks: Sequence[SharedNetwork]) -> SharedUpdate:
    """Return the update without localisation, in which an increment is a combination of the members."""
    rules = []
    mean_weights = []
    for network in networks:
        Y = departures.anomalies[network.sites]
        # Only the rule's anomalies are used, so any time's innovation will do.
        rules.append(method.update(replace(departures, anomalies=Y, innovation=network.innovations[0])))
        mean_weights.append(EnsembleSpace(Y).gain(network.innovations))  # (time, member)

    def update(columns: Columns, anomalies: np.ndarray, taper: np.ndarray) -> BlockUpdates:
        for rule, weights in zip(rules, mean_weights, strict=True):
            increments = combine(weights, anomalies)
            _, posterior = rule(columns, anomalies)
            yield increments, posterior

    return update


def _letkf_update(
    site_anomalies: np.ndarray, localisation: Localisation, networks: Sequence[SharedNetwork]
) -> SharedUpdate:
    """Return the LETKF's update, which costs two passes of its kernel however many times a network has.

    With W a column's tapers and G = Y^T W Y, the kernel takes anomalies x to (I + G)^-1/2 x. A second pass
    gives (I + G)^-1 x, and with it the increment for any innovation d::

        increment = d . W Y (I + G)^-1 x / sqrt(members - 1)
    """

    def update(columns: Columns, anomalies: np.ndarray, taper: np.ndarray) -> BlockUpdates:
        for network in networks:
            nearby, neighbours = localisation.take(network.sites).near(columns.points)
            sites = network.sites[nearby]
            Y = site_anomalies[sites]
            d = network.innovations[:, nearby]

            # The kernel may work in place, so it gets copies.
            first_increment, posterior = letkf(neighbours, anomalies.copy(), Y, np.ascontiguousarray(d[0]))
            if len(d) == 1:
                yield first_increment[None], posterior
                continue

            _, transformed_twice = letkf(neighbours, posterior.copy(), Y, np.zeros(len(Y)))
            gain = combine(Y, transformed_twice) * taper[sites, None]  # (site, depth, column)
            yield np.tensordot(d / math.sqrt(len(anomalies) - 1), gain, 1), posterior

    return update


def _serial_update(
    site_anomalies: np.ndarray, localisation: Localisation, networks: Sequence[SharedNetwork]
) -> SharedUpdate:
    """Return the localised EAKF's update: its steps are found once, and replayed on each block."""
    taper_between_sites = localisation.among_themselves().dense
    steps = list(network_steps(taper_between_sites, site_anomalies, networks))

    def update(columns: Columns, anomalies: np.ndarray, taper: np.ndarray) -> BlockUpdates:
        return replay_network_steps(taper, anomalies, steps)

    return update
