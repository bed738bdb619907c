"""Analysing many times together, where they observe the same sites and the filter is linear.

A site is a row of observations less its value. The sites go down the first steps of the pipeline once. The
state is then taken a block at a time, and each block meets every network while it is in the cache.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from xdarn.analysis.background import predict
from xdarn.analysis.choosing import choose
from xdarn.analysis.departures import Choices, Departures, depart
from xdarn.analysis.observed import observe
from xdarn.analysis.outliers import ABSURD
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import Relax
from xdarn.core.members import split
from xdarn.filters.base import Filter
from xdarn.filters.inflation import Multiply
from xdarn.reconstruction.analyses import Analyses
from xdarn.reconstruction.gains import Gains, Shared, gains_of, is_linear
from xdarn.state.columns import Columns

_BLOCK_VALUES = 2**17


def share(filter: Filter, setup: Setup, prior: np.ndarray, edges: np.ndarray, out: Analyses) -> None:
    """Analyse into `out` those of the times, which hold the rows between `edges`, that can share work."""
    method, fields = setup.method, setup.space.layout.variables.values()
    rounded = method.limits or any(field.dtype.kind != "f" for field in fields)
    if rounded or not isinstance(method.inflation, Multiply) or not is_linear(filter):
        return
    if (sites := setup.observing.sites(slice(edges[0], edges[-1]))) is None:
        return
    if 2 * len(sites[0]) > len(sites[1]):  # few sites recur
        return
    rows = [np.arange(*ends) for ends in pairwise(edges)]
    choices, alike = [Choices(setup.radii)] * len(rows), defaultdict(list)
    for k, own in enumerate(rows):
        if method.chooses:  # radii lie on a ladder, so many times choose the same
            observed = observe(setup.space, setup.observing, prior, own, method.seed)
            choices[k] = choose(setup, observed, predict(observed, method.inflation), {})[1]
        alike[repr(choices[k].radii)].append(k)
    for times in alike.values():
        observing = {k: (rows[k], sites[1][rows[k] - edges[0]]) for k in times}
        for k in _together(filter, setup, prior, choices[times[0]], observing, out):
            out.scalars[k] |= choices[k].found


def _together(
    filter: Filter,
    setup: Setup,
    prior: np.ndarray,
    choices: Choices,
    times: Mapping[int, tuple[np.ndarray, np.ndarray]],
    out: Analyses,
) -> list[int]:
    """Analyse some times, given their rows and those rows' sites. Returns those that it has done."""
    observing, inflate = setup.observing, setup.method.inflation
    assert isinstance(inflate, Multiply)
    rows, numbers = map(np.concatenate, zip(*times.values(), strict=True))
    _, first, site = np.unique(numbers, return_index=True, return_inverse=True)
    observed = observe(setup.space, observing, prior, rows[first], setup.method.seed)
    network, background = observed.network, predict(observed, inflate)
    if observed.prior.present is not None or not len(network.used):
        return []
    number = np.full(len(first), -1)
    number[network.used] = np.arange(len(network.used))
    edges = np.cumsum([0, *(len(own) for own, _ in times.values())])
    at = {k: slice(*ends) for k, ends in zip(times, pairwise(edges), strict=True)}
    values, used = observing.values[rows], number[site] >= 0
    innovation = (values - background.mean[site]) / network.error_std[site]
    # The pipeline has words for a time that is absurd, or has nothing to use.
    absurd = used & (innovation**2 > ABSURD**2 * (1 + background.variance / network.error_std**2)[site])
    alike = defaultdict(list)
    for k, own in at.items():
        if used[own].any() and not absurd[own].any():
            alike[site[own].astype(">u4").tobytes()].append(k)
    groups = [np.array(alike[key]) for key in sorted(alike)]  # so that like beginnings lie side by side
    sites, networks = [site[at[group[0]]] for group in groups], []
    for group, listed in zip(groups, sites, strict=True):
        kept = number[listed] >= 0
        networks.append(Shared(number[listed[kept]], np.array([innovation[at[k]][kept] for k in group])))
    departures = depart(observed, background, choices)
    if not networks or (gains := gains_of(filter, departures, networks)) is None:
        return []
    spreads = _update(setup, departures, gains, networks, groups, sites, prior, out)
    offset = np.zeros(len(rows)) if observing.offset is None else observing.offset[rows]
    before, stencil = background.diagnostics(observed), network.support.index
    for group, listed, spread in zip(groups, sites, spreads, strict=True):
        columns = {name: v[listed] for name, v in before.items() if isinstance(v, np.ndarray)}
        predicted = network.observer(out.mean[group[:, None], stencil])[:, listed]
        for k, analysis in zip(group, predicted, strict=True):
            own, kept = at[k], used[at[k]]
            residual = (values[own] - analysis) / network.error_std[listed]
            out.scalars[k] = {
                "observations_used": int(kept.sum()),
                "residual_norm_background": np.linalg.norm(innovation[own][kept]),
                "residual_norm_analysis": np.linalg.norm(residual[kept]),
            }
            out.columns[k] = columns | {
                "background": columns["background"] + offset[own],
                "analysis": analysis + offset[own],
                "analysis_spread": spread + 0 * analysis,
            }
    return [k for group in groups for k in group]


def _update(
    setup: Setup,
    departures: Departures,
    gains: Gains,
    networks: Sequence[Shared],
    groups: Sequence[np.ndarray],
    sites: Sequence[np.ndarray],
    prior: np.ndarray,
    out: Analyses,
) -> list[np.ndarray]:
    """Update the state for each network's times. Returns the spread of H at each network's `sites`."""
    method, network, localisation = setup.method, departures.observed.network, departures.localisation
    inflate, relax, members = method.inflation, method.relax, len(prior)
    assert isinstance(inflate, Multiply)
    assert network.support.index is not None
    plain = inflate.factor == 1 and vars(relax) == vars(Relax())
    matrix, seen = network.matrix.tocsc(), [np.zeros((len(own), members)) for own in sites]
    for columns, index in _blocks(setup, members):
        mean, anomalies, variance = split(prior[:, index])
        inflated, taper = anomalies * math.sqrt(inflate.factor), np.zeros((0, 0))
        if columns is not None and localisation is not None:
            near, neighbours = columns.near(localisation)
            taper = np.zeros((len(network.used), index.shape[1]))
            taper[near] = neighbours.dense.T
        flat = index.ravel()
        _, read, stencil = np.intersect1d(flat, network.support.index, True, return_indices=True)
        part = matrix[:, stencil].tocsr()
        still = ((np.zeros((len(times), *index.shape)), anomalies) for times in groups)
        for g, (increments, posterior) in enumerate(gains(columns, inflated, taper) if columns else still):
            if columns is not None and not plain:  # as in `Analyse`
                reached = localisation is None or taper[networks[g].sites].any(axis=0)
                posterior = np.where(variance * reached > 0, relax(inflated, posterior), anomalies)
            posterior = posterior.reshape(members, -1)
            out.add(groups[g], flat, (mean + increments).reshape(len(increments), -1), posterior)
            if len(read):
                seen[g] += (part @ posterior.T[read])[sites[g]]
    return [own.std(axis=1, ddof=1) for own in seen]


def _blocks(setup: Setup, members: int) -> Iterator[tuple[Columns | None, np.ndarray]]:
    """Some columns at a time, or None if they are not updated, with their flat positions (depth, column)."""
    tiling = setup.space.tiling
    positions = np.arange(tiling.layout.size)[None]
    for number, patch in enumerate(tiling.patches):
        index, columns = (
            patch.pack(patch.views(positions))[0].astype(np.intp),
            tiling.columns_of(number, None),
        )
        count = min(max(index.size * members // _BLOCK_VALUES, index.shape[1] // 2048, 1), index.shape[1])
        for some in np.array_split(np.arange(index.shape[1]), count):
            yield columns.take(some) if patch.group.updated else None, index[:, some]
