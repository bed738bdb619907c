"""Which instrument made each observation.

An *instrument* is a kind of sensor, such as "argo" or "avhrr": all the platforms that share their error
statistics. A row that names none has its variable for an instrument. An instrument may measure several
variables, and each of those is a *channel* of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.observations.columns import text_column


class Channel(NamedTuple):
    """What one instrument measures of one variable. Its rows share their error statistics and their bias."""

    instrument: str
    variable: str  # a state variable, or else what the rows call themselves, which may be nothing


def find_channels(
    observations: xr.Dataset, variable: np.ndarray, state_names: Sequence[str]
) -> tuple[list[Channel], np.ndarray]:
    """Return the channels, sorted by variable, and each row's. `variable` indexes `state_names`, or is -1."""
    instrument_codes, instruments = text_column(observations, "instrument")
    label_codes, labels = text_column(observations, "variable")
    variable_names = [*state_names, *labels]
    variable_codes = np.where(variable >= 0, variable, len(state_names) + label_codes)

    pairs, pair_of_row = np.unique(variable_codes * len(instruments) + instrument_codes, return_inverse=True)
    of_pairs = []
    for pair in pairs.tolist():
        variable_code, instrument_code = divmod(pair, len(instruments))
        name = variable_names[variable_code]
        of_pairs.append(Channel(instruments[instrument_code] or name, name))

    channels = sorted(set(of_pairs), key=lambda channel: (channel.variable, channel.instrument))
    numbers = np.array([channels.index(channel) for channel in of_pairs], dtype=np.intp)
    return channels, numbers[pair_of_row]


def instrument_names(observations: xr.Dataset) -> list[str]:
    """Return the instruments and variables that a table names, or that the table it was cut from does."""
    names = {*text_column(observations, "instrument")[1], *text_column(observations, "variable")[1]}
    names.update(observations.encoding.get(notes.INSTRUMENTS, ()))
    return sorted(names - {""})
