"""Setting up the bias correction of one analysis: which channels are anchors, and the terms of the others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.errors import InputError, suggest
from xdarn.estimation.bias import BiasEstimate, BiasTerm, Coefficient, Effect, first_coefficient
from xdarn.estimation.memory import ChannelRecord, ModelMemory
from xdarn.observations.columns import numbers, text_column
from xdarn.observations.instruments import Channel

#: Instruments whose stated errors are within this factor of the smallest are equally fit to be the anchor.
EQUAL_ACCURACY = 1.5


def choose_anchors(setup: Setup, memory: ModelMemory) -> None:
    """Mark in the memory which channels of each variable are taken as unbiased.

    Those are the ones that the user names. Failing that, it is the most accurate by its stated error, and of
    equally accurate ones that which departs least from the background. So a lone instrument is an anchor.
    """
    by_variable: dict[str, dict[Channel, ChannelRecord]] = {}
    for channel, record in memory.channels.items():
        by_variable.setdefault(channel.variable, {})[channel] = record

    for records in by_variable.values():
        anchors = [channel for channel in records if any(name in setup.method.anchors for name in channel)]
        if not anchors:
            anchors = [_likeliest_anchor(records, setup.method.bias or {})]
            _measure_constants_from(anchors[0], records, memory)
        for channel, record in records.items():
            memory.channels[channel] = record._replace(is_anchor=channel in anchors)


def _likeliest_anchor(records: Mapping[Channel, ChannelRecord], bias: Mapping[str, object]) -> Channel:
    # An instrument for which the user asks for a bias model is the last choice.
    candidates = [channel for channel in records if channel.instrument not in bias] or list(records)
    smallest = min(records[channel].stated_std for channel in candidates)
    accurate = [channel for channel in candidates if records[channel].stated_std <= EQUAL_ACCURACY * smallest]
    return min(sorted(accurate), key=lambda channel: abs(records[channel].mean_departure))


def _measure_constants_from(
    anchor: Channel, records: Mapping[Channel, ChannelRecord], memory: ModelMemory
) -> None:
    """If the anchor is new to the role, shift the constants of its variable so that its own is zero."""
    of_anchor = memory.bias.pop(BiasTerm(Effect.CONSTANT, *anchor), None)
    if of_anchor is None:
        return
    for channel, record in records.items():
        term = BiasTerm(Effect.CONSTANT, *channel)
        if record.is_anchor and channel != anchor:
            memory.bias[term] = Coefficient(-of_anchor.value, of_anchor.std)
        elif term in memory.bias:
            earlier = memory.bias[term]
            memory.bias[term] = Coefficient(
                earlier.value - of_anchor.value, float(np.hypot(earlier.std, of_anchor.std))
            )


class _Column(NamedTuple):
    """One column of the design matrix."""

    term: BiasTerm
    rows: np.ndarray
    values: np.ndarray


def bias_prior(
    setup: Setup, observed: ObservedPrior, memory: ModelMemory
) -> tuple[BiasEstimate, sparse.csr_array]:
    """Return what is known of the bias before this analysis, and the design matrix of all its rows.

    Rows that are not used get their correction too, so that they can be scored.
    """
    columns: list[_Column] = []
    for number, channel in enumerate(setup.observing.channels):
        rows = np.flatnonzero(observed.network.channel == number)
        if len(rows) and channel in memory.channels:
            columns += _columns_of(channel, rows, setup, observed, memory)
    if not columns:
        return BiasEstimate.none(len(observed.network.used)), sparse.csr_array((len(observed.rows), 0))

    term_of_entry = np.repeat(np.arange(len(columns)), [len(column.rows) for column in columns])
    rows = np.concatenate([column.rows for column in columns])
    values = np.concatenate([column.values for column in columns])
    design = sparse.csr_array((values, (rows, term_of_entry)), (len(observed.rows), len(columns)))

    terms = [column.term for column in columns]
    estimate = BiasEstimate(
        terms=terms,
        design=design[observed.network.used],
        values=np.array([memory.bias[term].value for term in terms]),
        std=np.array([memory.bias[term].std for term in terms]),
    )
    return estimate, design


def _columns_of(
    channel: Channel, rows: np.ndarray, setup: Setup, observed: ObservedPrior, memory: ModelMemory
) -> Iterator[_Column]:
    """Yield the columns of one channel, whose rows these are. New terms are entered in the memory."""
    record = memory.channels[channel]

    def column(term: BiasTerm, rows: np.ndarray, predictor: np.ndarray | None = None) -> _Column:
        if term not in memory.bias:
            memory.bias[term] = first_coefficient(term.effect, record.stated_std, predictor)
        if predictor is None:
            return _Column(term, rows, np.ones(len(rows)))
        return _Column(term, rows, predictor - memory.bias[term].centre)

    if not record.is_anchor:
        yield column(BiasTerm(Effect.CONSTANT, *channel), rows)

    for name in setup.observing.setting_for(channel, setup.method.bias or {}) or ():
        if name not in setup.observations.variables:
            raise InputError(
                f"{setup.observing.source}: the bias of {channel.instrument!r} is to depend on {name!r}, "
                f"which is no column; {suggest(name, map(str, setup.observations.variables))}"
            )
        table = setup.observations.isel(obs=observed.rows[rows])
        if name == "platform":
            codes, labels = text_column(table, name)
            order = np.argsort(codes, kind="stable")
            for of_platform in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
                if label := labels[codes[of_platform[0]]]:
                    yield column(BiasTerm(Effect.PLATFORM, *channel, label), rows[of_platform])
            continue

        predictor = numbers(table, name)
        is_known = np.isfinite(predictor)
        lacking = np.intersect1d(rows[~is_known], observed.network.used)
        if len(lacking):
            raise InputError(
                f"{setup.observing.source}: the bias of {channel.instrument!r} depends on {name!r}, which is "
                f"missing in {len(lacking)} of its row(s); fill those in, or drop them"
            )
        if is_known.any():
            yield column(BiasTerm(Effect.PREDICTOR, *channel, name), rows[is_known], predictor[is_known])
