"""The `Kind` of the setting `transforms`: the scale on which each bounded variable is updated.

A transform is "log", "quantile", or a range with at least one finite end. `state.transforms` applies them.

- Python: `{"k": "log", "ice": (0, 1)}`.
- TOML: `{ k = "log", ice = [0, 1], snow = [5, inf] }`.
- Flags: `--transforms k=log --transforms ice=0:1 --transforms snow=5:`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from xdarn.settings.kinds import Kind, is_range, parse_by_variable, parse_range


def _is_transform(value: Any) -> bool:
    if isinstance(value, str):
        return value in ("log", "quantile")
    if not is_range(value):
        return False
    lower, upper = value
    return lower != upper and _tidy_transform(value) != (None, None)


def _tidy_transform(transform: Any) -> Any:
    """Return a word as it is, and a range as a tuple of floats with None for an end that is open."""
    if isinstance(transform, str):
        return transform
    return tuple(None if end is None or math.isinf(end) else float(end) for end in transform)


def _parse_transform(text: str) -> Any:
    return parse_range(text) if ":" in text else text.strip()


def _parse(texts: Sequence[str]) -> dict[str, Any]:
    usage = "VARIABLE=log, VARIABLE=quantile or VARIABLE=LOW:HIGH"
    return parse_by_variable(texts, _parse_transform, usage=usage)


TRANSFORMS = Kind(
    wanted='"log", "quantile" or a (lower, upper) range for each variable, as in {"k": "log", "ice": (0, 1)}',
    accepts=lambda value: isinstance(value, Mapping) and all(map(_is_transform, value.values())),
    metavar="VARIABLE=log|quantile|LOW:HIGH",
    parse=_parse,
    tidy=lambda value: {name: _tidy_transform(transform) for name, transform in value.items()},
    repeated=True,
)
