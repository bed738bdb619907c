"""Analysing many times together, where the filter is linear and the times observe the same sites.

Every time of a reconstruction starts from the same prior. A linear filter's gain and analysis anomalies then
depend only on where and how well it is observed, and not on the values.

- A "site" is an observation apart from its value and time: what is observed, where, and with what error.
- A "network" is the list of sites that some times observe. Those times share one update; see `gains.py`.
- A "column" is all the state values at one position, and a "block" is some columns.

The prior is predicted at each site once. The state is then taken one block at a time, and each block is
updated for every network while it is still in the processor's cache.

This gives what one ordinary analysis for each time gives, to round-off. With 300 times on 10 networks, a
reconstruction is about 5 times as fast under the ETKF, 9 under the EAKF and 13 under the LETKF.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xdarn.analysis.background import background_of
from xdarn.analysis.choosing import choose
from xdarn.analysis.departures import Choices, Departures, departures_of
from xdarn.analysis.labels import PER_OBSERVATION
from xdarn.analysis.observed import observe
from xdarn.analysis.outliers import ABSURD
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import Relaxation
from xdarn.core.members import split
from xdarn.filters.base import Filter
from xdarn.filters.inflation import FixedInflation
from xdarn.reconstruction.analyses import Analyses
from xdarn.reconstruction.gains import BlockUpdates, SharedNetwork, SharedUpdate, is_linear, shared_update
from xdarn.state.columns import Columns

#: A block has about this many values, all members counted,
_BLOCK_VALUES = 2**17
#: or fewer, so as to have about this many columns at most: its taper is a dense (site, column) matrix.
_BLOCK_COLUMNS = 2048


class _ObservedTime(NamedTuple):
    """The observations of one time."""

    #: Their rows in the table.
    rows: np.ndarray
    #: The site of each.
    sites: np.ndarray


@dataclass(frozen=True, eq=False)
class _TimeGroup:
    """Times that observe the same sites in the same order. Sites that cannot be used are listed too."""

    times: np.ndarray
    sites: np.ndarray
    #: The rows of the table, (time, site).
    rows: np.ndarray
    #: Which of the sites are assimilated.
    used: np.ndarray
    #: Those that are, with their innovations.
    network: SharedNetwork


def analyse_shared_times(
    filter: Filter, setup: Setup, prior: np.ndarray, edges: np.ndarray, analyses: Analyses
) -> None:
    """Analyse the times that can share work, and record them in `analyses`. The caller does the others.

    `prior` is (member, value). Time k has the rows `edges[k]:edges[k + 1]` of the observations.
    """
    if not _can_share(filter, setup):
        return
    sites = setup.observing.sites(slice(edges[0], edges[-1]))
    if sites is None:
        return
    first_row_of_site, site_of_row = sites
    if 2 * len(first_row_of_site) > len(site_of_row):  # too few sites recur for sharing to pay
        return

    # Automatic radii are chosen time by time, but from a short list, so many times choose the same.
    choices = []
    times_by_radii: dict[str, dict[int, _ObservedTime]] = defaultdict(dict)
    for k, (start, stop) in enumerate(pairwise(edges)):
        rows = np.arange(start, stop)
        choices.append(_choose_radii(setup, prior, rows))
        times_by_radii[repr(choices[k].radii)][k] = _ObservedTime(rows, sites=site_of_row[rows - edges[0]])

    for times in times_by_radii.values():
        _analyse_together(setup, prior, choices[min(times)], times, analyses)
        for k in times:
            if analyses.is_analysed(k):
                _record_choices(choices[k], k, analyses)


def _record_choices(choices: Choices, time: int, analyses: Analyses) -> None:
    """Add what one time chose to its diagnostics. Some of that has an entry for each observation."""
    for name, value in choices.diagnostics.items():
        if name in PER_OBSERVATION:
            analyses.columns[time][name] = np.asarray(value)
        else:
            analyses.scalars[time][name] = value


def _can_share(filter: Filter, setup: Setup) -> bool:
    """Return whether the analysis anomalies are independent of the values that are observed."""
    method = setup.method
    is_rounded = any(field.dtype.kind != "f" for field in setup.space.layout.variables.values())
    if is_rounded or setup.limits:  # both change each member according to where the mean has moved
        return False
    if method.fits_model or method.damping:  # the shared update knows nothing of learnt errors or damping
        return False
    return isinstance(method.inflation, FixedInflation) and is_linear(filter, method)


def _choose_radii(setup: Setup, prior: np.ndarray, rows: np.ndarray) -> Choices:
    """Return the radii that an ordinary analysis of these rows would use."""
    method = setup.method
    if not method.chooses:
        return Choices(setup.radii)
    assert isinstance(method.inflation, FixedInflation)
    observed = observe(setup.space, setup.observing, prior, rows, method.seed)
    _, choices, _ = choose(setup, observed, background_of(observed, method.inflation), {})
    return choices


def _analyse_together(
    setup: Setup, prior: np.ndarray, choices: Choices, times: Mapping[int, _ObservedTime], analyses: Analyses
) -> None:
    """Analyse some times that have the same radii, apart from any that need an ordinary analysis."""
    inflation = setup.method.inflation
    assert isinstance(inflation, FixedInflation)

    # Observe the prior once at each site, as if all of them belonged to one analysis.
    site_rows, times = _renumber_sites(times)
    observed = observe(setup.space, setup.observing, prior, site_rows, setup.method.seed)
    background = background_of(observed, inflation)
    some_members_are_missing = observed.prior.present is not None
    if some_members_are_missing or not len(observed.network.used):
        return
    departures = departures_of(observed, background, choices)

    groups = _group_times(setup, departures, times)
    if not groups:
        return
    update = shared_update(setup.method, departures, [group.network for group in groups])
    if update is None:
        return

    spreads = _update_state(setup, prior, departures, update, groups, analyses)
    _record_diagnostics(setup, departures, groups, spreads, analyses)


def _renumber_sites(times: Mapping[int, _ObservedTime]) -> tuple[np.ndarray, dict[int, _ObservedTime]]:
    """Number the sites of these times from 0. Return a table row for each, and the renumbered times."""
    all_rows = np.concatenate([time.rows for time in times.values()])
    all_sites = np.concatenate([time.sites for time in times.values()])
    distinct, first = np.unique(all_sites, return_index=True)
    renumbered = {k: time._replace(sites=np.searchsorted(distinct, time.sites)) for k, time in times.items()}
    return all_rows[first], renumbered


def _group_times(
    setup: Setup, departures: Departures, times: Mapping[int, _ObservedTime]
) -> list[_TimeGroup]:
    """Group the times by the sites that they observe.

    A time that has no usable observation, or an absurd one, is left to the ordinary analysis, which warns.
    """
    network = departures.observed.network
    background = departures.background
    error_std = network.error_std
    row_in_Y = np.full(len(error_std), -1)  # for each site; -1 if it is not used
    row_in_Y[network.used] = np.arange(len(network.used))
    # The variance of a whitened innovation is 1 + H P H^T / R.
    absurd_square = ABSURD**2 * (1 + background.variance / error_std**2)

    innovations = {}
    times_by_sites = defaultdict(list)
    for k, (rows, sites) in times.items():
        used = row_in_Y[sites] >= 0
        innovation = (setup.observing.values[rows] - background.mean[sites]) / error_std[sites]
        is_absurd = used & (innovation**2 > absurd_square[sites])
        if used.any() and not is_absurd.any():
            innovations[k] = innovation[used]
            times_by_sites[sites.astype(">u4").tobytes()].append(k)

    # Big-endian bytes sort as the lists of sites do. So networks that begin with the same sites lie side by
    # side, and the serial filter can take over those steps from one to the next.
    groups = []
    for _, group_times in sorted(times_by_sites.items()):
        sites = times[group_times[0]].sites
        used = row_in_Y[sites] >= 0
        group = _TimeGroup(
            times=np.array(group_times),
            sites=sites,
            rows=np.array([times[k].rows for k in group_times]),
            used=used,
            network=SharedNetwork(
                sites=row_in_Y[sites[used]], innovations=np.array([innovations[k] for k in group_times])
            ),
        )
        groups.append(group)
    return groups


def _update_state(
    setup: Setup,
    prior: np.ndarray,
    departures: Departures,
    update: SharedUpdate,
    groups: Sequence[_TimeGroup],
    analyses: Analyses,
) -> list[np.ndarray]:
    """Add every group's analyses to `analyses`, block by block. Return the spread of H x at its sites."""
    network = departures.observed.network
    assert network.support.index is not None
    members = len(prior)
    H = network.matrix.tocsc()  # its columns are the state values at `network.support.index`
    observed_anomalies = [np.zeros((len(group.sites), members)) for group in groups]

    for columns, positions in _blocks(setup, members):
        mean, anomalies, variance = split(prior[:, positions])
        updates: BlockUpdates
        if columns is None:
            updates = ((np.zeros((len(group.times), *positions.shape)), anomalies) for group in groups)
        else:
            updates = _update_block(setup, departures, update, groups, columns, anomalies, variance)

        flat_positions = positions.ravel()
        _, read_by_H, columns_of_H = np.intersect1d(
            flat_positions, network.support.index, assume_unique=True, return_indices=True
        )
        H_of_block = H[:, columns_of_H].tocsr()

        for group, observed, (increments, posterior) in zip(groups, observed_anomalies, updates, strict=True):
            means = (mean + increments).reshape(len(increments), -1)
            posterior = posterior.reshape(members, -1)
            analyses.add(group.times, flat_positions, means, posterior)
            if len(read_by_H):  # H is linear, so the blocks' contributions add up
                observed += (H_of_block @ posterior.T[read_by_H])[group.sites]

    return [observed.std(axis=1, ddof=1) for observed in observed_anomalies]


def _update_block(
    setup: Setup,
    departures: Departures,
    update: SharedUpdate,
    groups: Sequence[_TimeGroup],
    columns: Columns,
    anomalies: np.ndarray,
    variance: np.ndarray,
) -> BlockUpdates:
    """Inflate, update and relax one block for each group in turn, as the pipeline's main stage does."""
    inflation = setup.method.inflation
    relax = setup.method.relax
    assert isinstance(inflation, FixedInflation)
    inflated = anomalies * math.sqrt(inflation.factor)

    localisation = departures.localisation
    taper = np.zeros((0, 0))
    if localisation is not None:
        nearby, neighbours = columns.near(localisation)
        taper = np.zeros((len(departures.anomalies), anomalies.shape[-1]))  # (site, column)
        taper[nearby] = neighbours.dense.T

    inflates_or_relaxes = inflation.factor != 1 or vars(relax) != vars(Relaxation())
    for group, (increments, posterior) in zip(groups, update(columns, inflated, taper), strict=True):
        if inflates_or_relaxes:
            # Values that have no spread, or that no site reaches, keep their anomalies and are not inflated.
            active = variance > 0
            if localisation is not None:
                active &= taper[group.network.sites].any(axis=0)
            posterior = np.where(active, relax(inflated, posterior), anomalies)
        yield increments, posterior


def _blocks(setup: Setup, members: int) -> Iterator[tuple[Columns | None, np.ndarray]]:
    """Yield each block's columns, and its values' positions in the flat state as (depth, column).

    The columns are None for variables that the filter does not update.
    """
    tiling = setup.space.tiling
    all_positions = np.arange(tiling.layout.size)[None]  # as a state of one member, which a patch can pack
    for number, patch in enumerate(tiling.patches):
        positions = patch.pack(patch.views(all_positions))[0].astype(np.intp)
        columns = tiling.columns_of(number, None)

        column_count = positions.shape[1]
        block_count = max(positions.size * members // _BLOCK_VALUES, column_count // _BLOCK_COLUMNS, 1)
        for block in np.array_split(np.arange(column_count), min(block_count, column_count)):
            block_columns = columns.take(block) if patch.group.updated else None
            yield block_columns, positions[:, block]


def _record_diagnostics(
    setup: Setup,
    departures: Departures,
    groups: Sequence[_TimeGroup],
    spreads: Sequence[np.ndarray],
    analyses: Analyses,
) -> None:
    """Give each time the diagnostics of an ordinary analysis. `spreads` is what `_update_state` returned."""
    observing = setup.observing
    network = departures.observed.network
    of_sites = departures.background.diagnostics(departures.observed)

    for group, spread in zip(groups, spreads, strict=True):
        sites = group.sites
        shared = {name: values[sites] for name, values in of_sites.items() if isinstance(values, np.ndarray)}
        means_read_by_H = analyses.mean[group.times[:, None], network.support.index]
        predictions = network.observer(means_read_by_H)[:, sites]  # (time, site)

        for i, k in enumerate(group.times):
            rows = group.rows[i]
            predicted = predictions[i]
            residual = (observing.values[rows] - predicted) / network.error_std[sites]
            analyses.scalars[k] = {
                "observations_used": int(group.used.sum()),
                "residual_norm_background": np.linalg.norm(group.network.innovations[i]),
                "residual_norm_analysis": np.linalg.norm(residual[group.used]),
            }

            # The constant term of H has been taken off the values, and may differ between a site's rows.
            offset = 0.0 if observing.offset is None else observing.offset[rows]
            analyses.columns[k] = shared | {
                "background": shared["background"] + offset,
                "analysis": predicted + offset,
                "analysis_spread": spread + 0 * predicted,  # NaN wherever the prediction is
            }
