"""Numbers as people write them: decimal commas, grouped thousands, typographic signs, hemispheres."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

BLANKS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "-", "--", "---", "?", "."}
    | {"#n/a", "#na", "#value!", "#div/0!", "#num!", "#ref!", "<na>", "\\n", "\N{EN DASH}", "\N{EM DASH}"}
)
_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\u200b": None}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_FORMS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_ANGLE = re.compile(
    r"([NSEW]?) *([-+]?)([\d.,]+) *°? *"
    r"(?:(?<=[° ])([\d.,]+) *['\u2032] *(?:([\d.,]+) *[\"\u2033])?)? *([NSEW]?)"
)


def tidy(cell: str) -> str:
    """A cell without typographic signs, and without the marks by which spreadsheets force text."""
    cell = cell.translate(_SIGNS).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def readings(cell: str) -> dict[str, float]:
    """The number that a tidy cell is under each decimal mark that can read it."""
    if cell.casefold().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_FORMS, float(cell))
    found = {}
    for mark, form in _FORMS.items():
        if form.fullmatch(cell):
            digits = re.sub(rf"[^-+\d{mark}eEdD]", "", cell).replace(",", ".")
            found[mark] = float(digits.replace("d", "e").replace("D", "e"))
    return found


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(readings(tidy(cell)))


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: 12,5 and 1.013,2 prove a comma, 1,013 proves nothing."""
    return {next(iter(found)) for found in (readings(tidy(cell)) for cell in cells) if len(found) == 1}


def angle(cell: str, hemispheres: str) -> float | None:
    """Degrees from "12.5 S" or "12°30'S", where `hemispheres` is "NS" or "EW"."""
    parts = _ANGLE.fullmatch(cell.upper())
    if parts is None:
        return None
    side = parts[1] + parts[6]
    if len(side) > 1 or side not in hemispheres or (side and parts[2]):
        return None
    try:
        size = np.dot([float((p or "0").replace(",", ".")) for p in parts.group(3, 4, 5)], [3600, 60, 1])
    except ValueError:
        return None
    degrees = float(size) / 3600 if parts[4] else float(parts[3].replace(",", "."))
    return -degrees if parts[2] == "-" or side in ("S", "W") else degrees
