"""All that the filter believes and remembers at one instant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.sensors.observation import Measurement, Observation
from kf_node.state import Command

NEVER = 2**70  # a stamp after all others

FUSED, GATED, STARTED, RECOVERED = "fused", "gated", "started", "recovered"


class Outcome(NamedTuple):
    """What became of one measurement. H, R and P are those that it was judged with."""

    verdict: str
    measurement: Measurement
    residual: Vector
    nis: float
    H: Rows
    R: Matrix
    P: Matrix


class Predicted(NamedTuple):
    """A recorded step: the error became blockdiag(F, diag(decay)) times itself, plus noise."""

    stamp: int
    x: list[float]  # afterwards
    F: Rows
    Q: Rows
    decay: Vector
    added: Vector
    P: Matrix  # beforehand
    dt: float  # 0, unless it was a step of the model
    command: Command | None


class Corrected(NamedTuple):
    """A recorded update, which moved the estimate by the error `dx`."""

    stamp: int
    x: list[float]  # afterwards
    source: str
    outcome: Outcome
    dx: Vector


@dataclass(slots=True)
class Track:
    """One Gaussian hypothesis.

    A step changes a copy, and replaces its members without editing them. So an old track is a
    complete checkpoint, and a rewind repeats every decision exactly.
    """

    stamp: int
    x: list[float]
    P: Matrix
    unknown: frozenset[int]  # states that wait for a reading to supply them
    drift: tuple[float, ...]  # the long-run variance of each error state
    heard: dict[tuple[str, str], tuple[int, list[int]]]  # (source, kind) -> last fused, and pins
    memory: dict[tuple[str, str], Any]  # (source, purpose) -> what that needs of the past
    command: Command | None = None
    command_until: int = NEVER
    moving_until: int = NEVER
    turning_until: int = NEVER
    weight: float = 0.0  # log-likelihood, beside rival headings
    trace: tuple[Any, ...] = ()  # when recording: (the trace before, the latest step)

    def copy(self) -> Track:
        """Return a track that can be changed without changing this one."""
        return Track(
            self.stamp,
            self.x,
            self.P,
            self.unknown,
            self.drift,
            self.heard,
            self.memory,
            self.command,
            self.command_until,
            self.moving_until,
            self.turning_until,
            self.weight,
            self.trace,
        )

    def since(self, source: str, observation: Observation) -> int:
        """Return how long ago a source last had such a reading fused, or 0 if never."""
        last = self.heard.get((source, observation.kind))
        return self.stamp - last[0] if last else 0

    def obey(self, command: Command, until: int) -> None:
        """Put a command in force, and keep the robot moving for as long."""
        self.command, self.command_until = command, until
        self.move_until(until)
        self.turn_until(until)

    def move_until(self, stamp: int) -> None:
        """Put off the moment at which the robot is taken to have stopped."""
        if stamp > self.moving_until or self.moving_until == NEVER:
            self.moving_until = stamp

    def turn_until(self, stamp: int) -> None:
        """Put off the moment at which the robot is taken to have stopped turning."""
        if stamp > self.turning_until or self.turning_until == NEVER:
            self.turning_until = stamp

    def remember(self, source: str, purpose: str, value: Any) -> None:
        """Store something for a source's next reading."""
        self.memory = {**self.memory, (source, purpose): value}

    def record(self, step: Predicted | Corrected) -> None:
        """Add a step to the trace."""
        self.trace = (self.trace, step)


# The likeliest track comes first. There are several only while the heading is unknown.
Belief = list[Track]
