"""The parts of a report's page, before they become HTML: findings, pictures, tables and settings."""

from __future__ import annotations

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
import xarray as xr
from matplotlib.figure import Figure

from xdarn.report.findings import Finding, Level

_MATPLOTLIB_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "xtick.color": "#444444",
    "ytick.color": "#444444",
    "agg.path.chunksize": 10_000,
}

# The most findings in the page's heading.
_MAX_HEADLINES = 3
# Limits on the table of settings, whose attributes come from a file and may be of any size.
_MAX_SETTINGS = 300
_MAX_NAME_LENGTH = 200
_MAX_VALUE_LENGTH = 600
_MAX_NESTING = 8


@dataclass(frozen=True)
class Picture:
    """A picture, with a caption that says how to read it."""

    title: str
    caption: str
    #: The image, in base 64.
    png: str
    #: Whether it spans both columns of the page.
    wide: bool


@dataclass(frozen=True)
class TextTable:
    """Rows of text under a header."""

    title: str
    header: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Content:
    """Everything on one page. Any of its text may come from a file."""

    #: What the page is about, such as "Analysis" or "Sweep".
    kind: str
    #: Short phrases under the heading, such as "20 members".
    facts: list[str]
    findings: list[Finding]
    pictures: list[Picture]
    #: The global attributes of the results.
    attrs: dict[Any, Any]
    tables: list[TextTable] = field(default_factory=list)

    @property
    def level(self) -> Level:
        """The level of the most serious finding. Notes count as good."""
        levels = {finding.level for finding in self.findings}
        for level in Level.ALARM, Level.UNKNOWN:
            if level in levels:
                return level
        return Level.GOOD

    @property
    def verdict(self) -> str:
        """The page's heading: the most important findings, in one line."""
        important = [each for each in self.findings if each.in_heading or each.level is Level.ALARM]
        important.sort(key=lambda each: each.level is not Level.ALARM)
        headlines = list(dict.fromkeys(map(_with_subject, important)))[:_MAX_HEADLINES]

        denials = [each.headline for each in self.findings if each.denies_benefit]
        if self.level is Level.ALARM:
            return " ".join([*headlines, *denials])
        if denials:
            on_forecasts = [each.headline for each in important if each.topic == "Forecast"][:_MAX_HEADLINES]
            return " ".join(dict.fromkeys([*on_forecasts, *denials, *headlines]))

        conclusion = "No other sign of trouble" if headlines else "No sign of trouble"
        if self.level is Level.UNKNOWN:
            conclusion += ", as far as the data can tell"
        return " ".join([*headlines, f"{conclusion}."])

    @property
    def settings(self) -> list[tuple[str, str]]:
        """The global attributes as (name, text), xdarn's settings first. JSON gets a row for each value."""
        rows: list[tuple[str, str]] = []
        for name in sorted(self.attrs, key=lambda name: name != "xdarn_settings"):
            parsed = json_attribute(self.attrs, name)
            if not parsed:
                rows += _flatten(self.attrs[name], str(name))
            elif name == "xdarn_settings":
                rows += _flatten(parsed, "")
            else:
                rows += _flatten(parsed, str(name))
        return [(name[:_MAX_NAME_LENGTH], _shorten(text)) for name, text in rows[:_MAX_SETTINGS]]


def _with_subject(finding: Finding) -> str:
    """Return a headline that can stand without its topic."""
    return f"{finding.subject}: {finding.headline}" if finding.subject else finding.headline


def json_attribute(attrs: dict[Any, Any], name: str) -> dict[str, Any]:
    """Return the JSON object that an attribute holds, or an empty one if it is absent or anything else."""
    try:
        value = json.loads(attrs.get(name, ""))
    except (ValueError, TypeError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _flatten(value: Any, name: str, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Yield (dotted name, text) for each value, other than None, in nested dictionaries."""
    if isinstance(value, dict) and depth < _MAX_NESTING:
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(value, list):
        yield name, ", ".join(map(str, value))
    elif value is not None:
        yield name, str(value)


def _shorten(text: str) -> str:
    return text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + " ..."


def picture(
    title: str, caption: str, plot: Callable[..., Any], *data: xr.Dataset, wide: bool = False, **options: Any
) -> Picture:
    """Return the picture that `plot(*data, ax=..., **options)` draws.

    It is drawn without pyplot, and ignores the user's matplotlib settings.
    """
    png = io.BytesIO()
    with matplotlib.style.context(["default", _MATPLOTLIB_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # names may be in any script
        figure = Figure(figsize=(10.8, 3.3) if wide else (5.3, 3.6), layout="constrained")
        plot(*data, ax=figure.add_subplot(), **options)
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    return Picture(title=title, caption=caption, png=base64.b64encode(png.getvalue()).decode(), wide=wide)
