"""A config in the making: its values, each with the reason for it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from kf_node.offline.initialise.traces import Trace
from kf_node.parameters import Names

Value = str | float | bool | Names | tuple[float, ...]
UNKNOWN_PLACE = ("X", "Y", "Z")  # no number, so that the config is refused until it is filled in


class Line(NamedTuple):
    """One parameter. One that is only `suggested` is written as a comment."""

    value: Value
    why: str = ""
    suggested: bool = False


Lines = dict[str, Line]


@dataclass
class Entry:
    """A sensor, or the control."""

    trace: Trace
    type: str
    fuse: Names = ()
    why: str = ""
    extras: Lines = field(default_factory=dict)


@dataclass
class Plan:
    """All that `kf init` has decided."""

    settings: Lines = field(default_factory=dict)
    model: Lines = field(default_factory=dict)
    control: Entry | None = None
    sensors: dict[str, Entry] = field(default_factory=dict)
    unplaced: dict[str, Entry] = field(default_factory=dict)  # ranges, written as comments
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    clock: float = 0.0  # s by which the filter's clock is behind the recorder's

    @property
    def entries(self) -> list[Entry]:
        """Every input."""
        return [*self.sensors.values(), *([self.control] if self.control else [])]
