"""What the model has learnt, as it is handed from one analysis to the next.

It is a few tables of named records. In diagnostics and checkpoints each column of a table is an array called
TABLE_FIELD, such as `component_variance`, on the dimension TABLE. Records are matched by their names, so
instruments may come and go, and variables may change their order.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xdarn.estimation.bias import BiasTerm, Coefficient, Effect
from xdarn.estimation.components import Component, Shape
from xdarn.estimation.damping import Slope
from xdarn.estimation.likelihood import Evidence
from xdarn.estimation.tuning import TunedSetting, TunedValue
from xdarn.observations.instruments import Channel

#: Evidence fades with this memory, in analyses.
MEMORY = 100
#: Before that, the memory is this share of the analyses so far, so that a spin-up is soon forgotten.
YOUNG_MEMORY = 1 / 3


class ChannelRecord(NamedTuple):
    """A channel's averages over the analyses, by which anchors are chosen."""

    rows: float  # how many it has had, fading with age
    stated_std: float  # their root mean square stated error
    mean_departure: float  # from the background, before any bias correction
    is_anchor: bool = False
    has_company: bool = False  # whether two platforms or instruments have ever seen its variable at once


@dataclass(eq=False)
class ModelMemory:
    """All that earlier analyses have learnt. A new one knows nothing."""

    analyses: int = 0
    places: float = 0.0  # how many independent places have been observed, fading with age
    channels: dict[Channel, ChannelRecord] = field(default_factory=dict)
    variances: dict[Component, float] = field(default_factory=dict)
    evidence: Evidence = field(default_factory=lambda: Evidence.none(0))  # in the order of `variances`
    bias: dict[BiasTerm, Coefficient] = field(default_factory=dict)
    tuned: dict[TunedSetting, TunedValue] = field(default_factory=dict)  # the radii and the hybrid weight
    slopes: dict[str, Slope] = field(default_factory=dict)

    @property
    def length(self) -> float:
        """How many analyses the evidence is worth, counting the present one."""
        return min(1 + YOUNG_MEMORY * self.analyses, MEMORY)

    @property
    def retention(self) -> float:
        """The share of its evidence that the last analysis hands to this one."""
        return 1 - 1 / self.length

    def fade(self) -> None:
        """Weaken all the evidence by one analysis's age. The estimates themselves stay."""
        kept = self.retention
        if not kept:
            return
        self.places *= kept
        self.evidence = Evidence(kept * self.evidence.gradient, kept * self.evidence.information)
        for channel, record in self.channels.items():
            self.channels[channel] = record._replace(rows=kept * record.rows)
        for term, coefficient in self.bias.items():
            self.bias[term] = coefficient._replace(std=coefficient.std / kept**0.5)
        for setting, estimate in self.tuned.items():
            self.tuned[setting] = estimate._replace(
                gradient=kept * estimate.gradient, information=kept * estimate.information
            )
        for name, slope in self.slopes.items():
            self.slopes[name] = Slope(
                name, kept * slope.error_times_increment, kept * slope.increment_squared
            )

    def add_components(self, variances: Mapping[Component, float]) -> None:
        """Add components, of which nothing is known yet, at these first variances."""
        self.variances.update(variances)
        padding = (0, len(self.variances) - len(self.evidence.gradient))
        self.evidence = Evidence(
            np.pad(self.evidence.gradient, padding), np.pad(self.evidence.information, padding)
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the tables as named arrays."""
        arrays = {
            "analyses_learnt_from": np.array(self.analyses),
            "places_learnt_from": np.array(self.places),
        }
        arrays |= _columns("channel", list(self.channels)) | _columns("channel", list(self.channels.values()))
        arrays |= _columns("bias_term", list(self.bias)) | _columns("bias_term", list(self.bias.values()))
        arrays |= _columns("tuned", list(self.tuned)) | _columns("tuned", list(self.tuned.values()))
        arrays |= _columns("slope", list(self.slopes.values()))
        if self.variances:
            arrays |= _columns("component", list(self.variances))
            arrays["component_variance"] = np.array(list(self.variances.values()))
            arrays["component_gradient"] = self.evidence.gradient
            arrays["evidence"] = self.evidence.information
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> ModelMemory:
        """Return the memory that `to_arrays` gave. Other arrays are ignored."""
        memory = cls(int(arrays.get("analyses_learnt_from", 0)), float(arrays.get("places_learnt_from", 0.0)))
        channels = _records("channel", Channel, arrays)
        memory.channels = dict(zip(channels, _records("channel", ChannelRecord, arrays), strict=True))
        terms = [
            term._replace(effect=Effect(term.effect)) for term in _records("bias_term", BiasTerm, arrays)
        ]
        memory.bias = dict(zip(terms, _records("bias_term", Coefficient, arrays), strict=True))
        settings = _records("tuned", TunedSetting, arrays)
        memory.tuned = dict(zip(settings, _records("tuned", TunedValue, arrays), strict=True))
        memory.slopes = {slope.variable: slope for slope in _records("slope", Slope, arrays)}
        if "component_variance" in arrays:
            components = [c._replace(shape=Shape(c.shape)) for c in _records("component", Component, arrays)]
            memory.variances = dict(zip(components, arrays["component_variance"].tolist(), strict=True))
            memory.evidence = Evidence(arrays["component_gradient"], arrays["evidence"])
        return memory


def _columns(table: str, records: list[Any]) -> dict[str, np.ndarray]:
    """Return an array for each field of some named tuples; none if there are no records."""
    if not records:
        return {}
    columns = zip(records[0]._fields, zip(*records, strict=True), strict=True)
    return {f"{table}_{name}": np.array(values) for name, values in columns}


def _records(table: str, record_type: Any, arrays: Mapping[str, np.ndarray]) -> list[Any]:
    """Return the named tuples whose fields `_columns` gave."""
    names = [f"{table}_{name}" for name in record_type._fields]
    if names[0] not in arrays:
        return []
    return [record_type(*values) for values in zip(*(arrays[name].tolist() for name in names), strict=True)]
