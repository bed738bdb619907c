"""The `Kind` of a filter's setting `parameters`: the model parameters to estimate along with the state.

Each may have a least spread, below which its members are not allowed to collapse.

- Python and TOML: `["forcing"]`, or `{"forcing": 0.05}`.
- Flags: `--parameters forcing,drag=0.05`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from xdarn.settings.kinds import NAMES, Kind, number, number_or_word, parse_names

_SPREAD = number(least=0)


def _accepts(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(spread is None or _SPREAD.accepts(spread) for spread in value.values())
    return isinstance(value, Sequence) and all(isinstance(name, str) for name in value)


def _parse(texts: Sequence[str]) -> Any:
    """Return a list of names or, if any has a spread, a dict in which the others have None."""
    entries = parse_names(texts)
    least_spread = {}
    for entry in entries:
        name, equals, spread = entry.partition("=")
        least_spread[name.strip()] = number_or_word(spread) if equals else None

    if any("=" in entry for entry in entries):
        return least_spread
    return list(least_spread)


PARAMETERS = Kind(
    wanted='the names of state variables, or a least spread for each as in {"forcing": 0.05}',
    accepts=_accepts,
    metavar="NAME[=SPREAD],...",
    parse=_parse,
    tidy=lambda value: dict(value) if isinstance(value, Mapping) else NAMES.tidy(value),
    repeated=True,
)
