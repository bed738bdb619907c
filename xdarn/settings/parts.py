"""The list of its files that each part of a checkpoint keeps, so that a lost or damaged one is noticed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

from xdarn.errors import InputError

_CONTENTS_FILE = "contents.json"
#: What only the last part needs: the state to resume from, and series that later cycles would still change.
_ONLY_IN_LAST = ("analysis.nc", "learnt.npz", "carried.npz", "members", "pending")


def record_contents(part: Path) -> None:
    """Write the name and size of each file in a part that has just been built."""
    files = [path for path in sorted(part.rglob("*")) if path.is_file()]
    sizes = {path.relative_to(part).as_posix(): path.stat().st_size for path in files}
    (part / _CONTENTS_FILE).write_text(json.dumps(sizes), encoding="utf-8")


def check_parts(parts: Sequence[Path]) -> None:
    """Refuse a checkpoint from which a part or a file has gone, or in which a file has another size."""
    for number, part in enumerate(parts):
        expected = part.with_name(f"part-{number:09d}")
        if part != expected:
            raise _incomplete(f"{expected} is missing")
        if not any(part.iterdir()):
            raise _incomplete(f"{part} is empty")
        if not (part / _CONTENTS_FILE).exists():  # releases 1.0 and 1.1 kept no list
            if any((earlier / _CONTENTS_FILE).exists() for earlier in parts[:number]):
                raise _incomplete(f"{part / _CONTENTS_FILE} is missing")
            continue

        try:
            sizes = json.loads((part / _CONTENTS_FILE).read_text(encoding="utf-8"))
        except ValueError:
            raise _incomplete(f"{part / _CONTENTS_FILE} is damaged") from None
        for name, size in sizes.items():
            if part != parts[-1] and name.startswith(_ONLY_IN_LAST):
                continue
            if not (part / name).is_file():
                raise _incomplete(f"{part / name} is missing")
            if (part / name).stat().st_size != size:
                raise _incomplete(f"{part / name} is damaged: it had {size} bytes")


def _incomplete(problem: str) -> InputError:
    return InputError(
        f"{problem}, so the work cannot be resumed. Restore it, or begin again with --overwrite "
        "(overwrite=True)"
    )
