"""The cells of a sweep: every combination of the swept settings, each a whole twin."""

from __future__ import annotations

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xdarn.cycling.summary import is_entry
from xdarn.errors import InputError, suggest
from xdarn.experiments.twin import Twin
from xdarn.models.base import check_count

MOST_RUNS = 10**6


@dataclass(frozen=True)
class SweptSetting:
    """One dimension of a sweep: a label for each entry, and the settings that each changes."""

    key: str
    labels: np.ndarray
    changes: list[dict[str, Any]]


class Combinations:
    """The runs of a sweep in C order, with the seed varying fastest."""

    def __init__(self, twin: Twin, over: Mapping[str, Any], seeds: Any) -> None:
        if not isinstance(twin, Twin):
            raise InputError(f"a sweep varies an xdarn.Twin, not {type(twin).__name__}")
        if not isinstance(over, Mapping):
            raise InputError('over must map settings to their values, as in {"filter.radius": [4, 8]}')
        if not isinstance(seeds, Sized):
            check_count("seeds", seeds, 1)
            seeds = range(seeds)
        _check_size({**over, "seeds": seeds})
        for seed in seeds:
            check_count("each of seeds", seed, 0)
        if len(set(seeds)) < len(seeds) or max(seeds) >= 2**63:
            raise InputError("seeds must be distinct, and below 2**63")
        self.twin, self.seeds = twin, sorted(int(seed) for seed in seeds)
        self.swept = [_swept(str(key), values, twin) for key, values in over.items()]
        self.dims = [*_names([setting.key for setting in self.swept]), "seed"]
        self.shape = (*(len(setting.labels) for setting in self.swept), len(self.seeds))
        self.size = math.prod(self.shape)
        _check_overlap(self.swept)

    def twins(self) -> Iterator[Twin]:
        """The twin of each cell. Making one checks its settings."""
        return (self.cell(run)[0] for run in range(0, self.size, len(self.seeds)))

    def cell(self, run: int) -> tuple[Twin, int]:
        """The twin and the seed of one run."""
        *place, seed = np.unravel_index(run, self.shape)
        changes = {
            k: v for setting, i in zip(self.swept, place, strict=True) for k, v in setting.changes[i].items()
        }
        try:
            return changed(self.twin, changes), self.seeds[seed]
        except InputError as error:
            raise InputError(f"in the sweep at {self.where(run, seed=False)}: {error}") from error

    def where(self, run: int, seed: bool = True) -> str:
        """One run's place, in words."""
        labels: list[Any] = [*(setting.labels for setting in self.swept), self.seeds]
        place = zip(self.dims, labels, np.unravel_index(run, self.shape), strict=True)
        return ", ".join(f"{dim}={values[i]}" for dim, values, i in place if seed or dim != "seed")


def changed(settings: Any, changes: Mapping[str, Any], prefix: str = "") -> Any:
    """A copy of nested dataclasses with the fields at some dotted paths replaced, all at once."""
    known = _fields(settings)
    direct: dict[str, Any] = {}
    deeper: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        if head not in known:
            owner = f"{type(settings).__name__} has no setting {head!r}"
            same = [full for full in _paths(settings) if full.endswith(f".{head}")]
            nearest = suggest(prefix + path, _paths(settings, prefix))
            raise InputError(f"{owner}; " + (f"did you mean {prefix + same[0]!r}?" if same else nearest))
        if rest:
            deeper.setdefault(head, {})[rest] = value
        else:
            direct[head] = value
    for head, inner in deeper.items():
        direct[head] = changed(direct.get(head, getattr(settings, head)), inner, f"{prefix}{head}.")
    return dataclasses.replace(settings, **direct) if direct else settings


def _fields(settings: Any) -> list[str]:
    fields = dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ()
    return [field.name for field in fields if field.init]


def _paths(settings: Any, prefix: str = "") -> list[str]:
    names = _fields(settings)
    inner = (path for name in names for path in _paths(getattr(settings, name), f"{prefix}{name}."))
    return [*(prefix + name for name in names), *inner]


def _check_size(over: Mapping[str, Any]) -> None:
    lengths = []
    for key, values in over.items():
        if isinstance(values, str) or not isinstance(values, Sized) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"{key} must be a list of values to sweep, not {values!r}")
        try:
            lengths.append(len(values))
        except OverflowError:
            lengths.append(2**63)
        if not lengths[-1]:
            raise InputError(f"{key} has no values to sweep")
    if math.prod(lengths) > MOST_RUNS:
        factors = " x ".join(f"{length:,} {key}" for key, length in zip(over, lengths, strict=True))
        raise InputError(
            f"this sweep has {math.prod(lengths):,} runs ({factors}), over the limit of {MOST_RUNS:,}; "
            "use fewer values or seeds, or split it: a cell's result does not depend on the others"
        )


def _swept(key: str, values: Any, twin: Twin) -> SweptSetting:
    if isinstance(values, Mapping):
        labels, entries = list(values), list(values.values())
    else:
        entries = list(getattr(values, "values", values))
        labels = entries = [entry.item() if isinstance(entry, np.generic) else entry for entry in entries]
    is_setting = key.partition(".")[0] in _fields(twin)
    if isinstance(values, Mapping) and not is_setting and all(isinstance(e, Mapping) for e in entries):
        changes = [{str(path): value for path, value in entry.items()} for entry in entries]
    else:
        changes = [{key: entry} for entry in entries]
    coordinate = _coordinate(labels)
    if len(set(coordinate.tolist())) < len(labels):
        raise InputError(f"{key} repeats a value, or has two that read alike; name them, as {{label: value}}")
    if coordinate.dtype.kind != "U" and not (np.diff(coordinate) < 0).all():  # CF wants coordinates monotonic
        order = np.argsort(coordinate)
        coordinate, changes = coordinate[order], [changes[i] for i in order]
    return SweptSetting(key, coordinate, changes)


def _coordinate(values: list[Any]) -> np.ndarray:
    if all(isinstance(value, Real) and value == value for value in values):
        return np.array(values) + 0
    short = [_label(value, brief=True) for value in values]
    distinct = len(set(short)) == len(short)
    return np.array(short if distinct else [_label(value, brief=False) for value in values])


def _label(value: Any, brief: bool) -> str:
    if dataclasses.is_dataclass(value):
        plain = (f for f in dataclasses.fields(value) if isinstance(getattr(value, f.name), Real | str))
        given = (f"{f.name}={getattr(value, f.name)}" for f in plain if getattr(value, f.name) != f.default)
        return type(value).__name__ + ("" if brief else f"({', '.join(given)})")
    if value is None or isinstance(value, Real | str | tuple | list | Mapping):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _names(keys: list[str]) -> list[str]:
    """Each dimension is named after the last word of its key, or the whole key where that is taken."""
    last = {key: key.rpartition(".")[2] for key in keys}
    taken = Counter(["seed", *(last[key] for key in keys)])
    names = [key.replace(".", "_") if taken[last[key]] > 1 else last[key] for key in keys]
    for name in names:
        if name == "seed":
            raise InputError("seeds are swept by the argument `seeds`, not by a key of `over`")
        if is_entry(name):
            raise InputError(f"{name!r} is a result of the sweep, so cannot name a dimension too")
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or names.count(name) > 1:
            raise InputError(
                f"{name!r} cannot name a dimension of the sweep: use letters, digits and _, once"
            )
    return names


def _check_overlap(swept: list[SweptSetting]) -> None:
    owners: dict[str, str] = {}
    for setting in swept:
        for path in {path for changes in setting.changes for path in changes}:
            if owners.setdefault(path, setting.key) != setting.key:
                raise InputError(
                    f"{owners[path]!r} and {setting.key!r} both set {path}; sweep it in only one"
                )
