"""The `Kind`s of a filter's settings `bias`, `error_correlation` and `damping`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from xdarn.settings.kinds import LENGTHS, Kind, number, number_or_word, parse_by_variable, parse_names

_SHARE = number(least=0, most=1)
_CORRELATION_KEYS = ("length", "vertical_length", "share")


def _is_single_word(texts: Sequence[str]) -> bool:
    return len(texts) == 1 and "=" not in texts[0]


def _as_names(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _accepts_bias(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(name, str) for names in value.values() for name in _as_names(names))
    return isinstance(value, str) and value in ("constant", "none")


def _parse_bias(texts: Sequence[str]) -> Any:
    if _is_single_word(texts):
        return texts[0]
    usage = "constant, none or INSTRUMENT=COLUMN,..., as in avhrr=scan_angle,platform"
    return parse_by_variable(texts, lambda text: parse_names([text]), usage=usage)


def _tidy_bias(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return {instrument: _as_names(names) for instrument, names in value.items()}


BIAS = Kind(
    wanted='"constant", "none", or columns for each instrument as in {"avhrr": ["scan_angle", "platform"]}',
    accepts=_accepts_bias,
    metavar="constant|none|INSTRUMENT=COLUMN,...",
    parse=_parse_bias,
    tidy=_tidy_bias,
    repeated=True,
)


def _as_correlation(value: Any) -> dict[str, Any]:
    """Return one instrument's correlation as a dict. A bare length is the horizontal one."""
    return dict(value) if isinstance(value, Mapping) else {"length": value}


def _is_correlation(value: Any) -> bool:
    entries = _as_correlation(value)
    share = entries.pop("share", 1.0)
    are_lengths = bool(entries) and entries.keys() <= set(_CORRELATION_KEYS) and LENGTHS.accepts(entries)
    return are_lengths and _SHARE.accepts(share)


def _parse_correlation(text: str) -> dict[str, Any]:
    """Return the entries of "LENGTH:VERTICAL_LENGTH:SHARE", of which any may be left blank."""
    parts = text.split(":")
    if len(parts) > len(_CORRELATION_KEYS):
        raise ValueError(text)
    return {key: number_or_word(part) for key, part in zip(_CORRELATION_KEYS, parts, strict=False) if part}


ERROR_CORRELATION = Kind(
    wanted='a length for each instrument as in {"avhrr": "300 km"}, or in its place a mapping with any of '
    '"length", "vertical_length" and a "share" from 0 to 1',
    accepts=lambda value: isinstance(value, Mapping) and all(map(_is_correlation, value.values())),
    metavar="INSTRUMENT=LENGTH[:VERTICAL[:SHARE]]",
    parse=lambda texts: parse_by_variable(
        texts,
        _parse_correlation,
        usage="INSTRUMENT=LENGTH:VERTICAL:SHARE, as in avhrr=300km or argo=:200m:0.5",
    ),
    tidy=lambda value: {instrument: _as_correlation(entry) for instrument, entry in value.items()},
    repeated=True,
)


def _accepts_damping(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_SHARE.accepts, value.values()))
    return isinstance(value, str) and value in ("auto", "none")


def _parse_damping(texts: Sequence[str]) -> Any:
    if _is_single_word(texts):
        return texts[0]
    return parse_by_variable(texts, float, usage="auto, none or VARIABLE=FACTOR, as in u=0.3")


DAMPING = Kind(
    wanted='"auto", "none", or a factor from 0 to 1 for each variable as in {"u": 0.3}',
    accepts=_accepts_damping,
    metavar="auto|none|VARIABLE=FACTOR",
    parse=_parse_damping,
    tidy=lambda value: value if isinstance(value, str) else dict(value),
    repeated=True,
)
