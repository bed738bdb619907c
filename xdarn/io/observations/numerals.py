"""Parsing numbers as people write them: decimal commas, grouped thousands, typographic signs, hemispheres."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

#: The texts, in lower case, that mean "no value" in any table.
BLANKS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "-", "--", "---", "?", "."}
    | {"#n/a", "#na", "#value!", "#div/0!", "#num!", "#ref!", "<na>", "\\n", "\N{EN DASH}", "\N{EM DASH}"}
)
#: Typographic signs, and what they stand for.
_PLAIN_SIGNS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ZERO WIDTH SPACE}": None,
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
    }
)
#: An optional exponent. Fortran writes it with a D.
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
#: A number under each decimal mark. Its thousands may be grouped by the other mark, a space or an apostrophe.
_NUMBER_BY_MARK = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
#: Degrees, perhaps with minutes and seconds, and with a sign or a hemisphere before or after: 2°22'30"W.
_ANGLE = re.compile(
    r"(?P<before>[NSEW]?) *(?P<sign>[-+]?)(?P<degrees>[\d.,]+) *°? *"
    r"(?:(?<=[° ])(?P<minutes>[\d.,]+) *['\u2032] *(?:(?P<seconds>[\d.,]+) *[\"\u2033])?)?"
    r" *(?P<after>[NSEW]?)"
)


def tidy(cell: str) -> str:
    """Return a cell without typographic signs, or the ="..." or ' by which spreadsheets force text."""
    cell = cell.translate(_PLAIN_SIGNS).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'")


def readings_by_mark(cell: str) -> dict[str, float]:
    """Return the number in a tidy cell under each decimal mark that can read it.

    "12,5" gives {",": 12.5}, and "1,013" gives {".": 1013.0, ",": 1.013}.
    """
    if cell.casefold().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_NUMBER_BY_MARK, float(cell))

    readings = {}
    for mark, pattern in _NUMBER_BY_MARK.items():
        if pattern.fullmatch(cell):
            ungrouped = re.sub(rf"[^-+\d{mark}eEdD]", "", cell)
            readings[mark] = float(ungrouped.replace(",", ".").replace("d", "e").replace("D", "e"))
    return readings


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return bool(readings_by_mark(tidy(cell)))


def evident_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves: 12,5 and 1.013,2 prove a comma, but 1,013 does not."""
    marks: set[str] = set()
    for cell in cells:
        readings = readings_by_mark(tidy(cell))
        if len(readings) == 1:
            marks.update(readings)
    return marks


def parse_angle(cell: str, hemispheres: str) -> float | None:
    """Return the degrees north or east in "12.5 S" or "12°30'S", or None. `hemispheres` is "NS" or "EW"."""
    parts = _ANGLE.fullmatch(cell.upper())
    if parts is None:
        return None
    hemisphere = parts["before"] + parts["after"]
    if hemisphere and (len(hemisphere) > 1 or hemisphere not in hemispheres or parts["sign"]):
        return None

    try:
        numbers = [
            float((text or "0").replace(",", ".")) for text in parts.group("degrees", "minutes", "seconds")
        ]
    except ValueError:
        return None
    if parts["minutes"]:
        degrees = float(np.dot(numbers, [3600, 60, 1])) / 3600
    else:
        degrees = numbers[0]

    is_negative = parts["sign"] == "-" or hemisphere in ("S", "W")
    return -degrees if is_negative else degrees
