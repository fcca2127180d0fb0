"""A simulated run: the messages as they arrive, and what really happened."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kf_node.offline.simulation.geometry import Array

SECOND = 1_000_000_000
START = 1_700_000_000 * SECOND  # the first stamp of every scenario

WORLD_FRAME = "map"
BASE_FRAME = "base_link"
TRUTH_TOPIC = "/truth"

_ANGLES = ("roll", "pitch", "yaw")


def to_stamps(times: Array) -> list[int]:
    """Stamps in nanoseconds, from seconds since the start."""
    return [START + round(time * SECOND) for time in times.tolist()]


class Message(NamedTuple):
    """One message. Its `record` is what `kf_node.messages` would decode from it."""

    receipt: int
    topic: str
    message_type: str
    record: Any


def stream(
    topic: str, message_type: str, stamps: Iterable[int], records: Iterable[Any]
) -> list[Message]:
    """The messages of a topic, each arriving the moment it is measured."""
    return [
        Message(stamp, topic, message_type, record)
        for stamp, record in zip(stamps, records, strict=True)
    ]


@dataclass(frozen=True)
class Truth:
    """The exact states by name, as in `truth["px"]`. Rates are in the body's frame."""

    stamps: NDArray[np.int64]
    states: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.states[name]

    @property
    def times(self) -> Array:
        """Seconds since the start."""
        return np.asarray((self.stamps - START) / SECOND)

    def at(self, stamps: ArrayLike, *names: str) -> Array:
        """The named states, one to a column, interpolated at one stamp or many."""
        times = (np.asarray(stamps) - START) / SECOND
        return np.stack([self._interpolated(name, times) for name in names], axis=-1)

    def _interpolated(self, name: str, times: Array) -> Array:
        if name not in _ANGLES:
            return np.asarray(np.interp(times, self.times, self[name]))
        angle = np.interp(times, self.times, np.unwrap(self[name]))
        return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


@dataclass(frozen=True)
class Scenario:
    """Messages in order of arrival, and their truth.

    The methods that spoil a topic return a new scenario. Their `start` and `end` are times of
    arrival in seconds since the scenario began, `end` excluded.
    """

    messages: list[Message]
    truth: Truth

    @classmethod
    def merged(cls, truth: Truth, *streams: Iterable[Message]) -> Scenario:
        """Interleave the streams. Messages that arrive together keep the order given."""
        messages = [message for messages in streams for message in messages]
        return cls(sorted(messages, key=attrgetter("receipt")), truth)

    @property
    def topics(self) -> dict[str, str]:
        """The message type of each topic."""
        return {message.topic: message.message_type for message in self.messages}

    def records(self, topic: str) -> list[Any]:
        """What the topic carries, in order of arrival."""
        self._require(topic)
        return [message.record for message in self.messages if message.topic == topic]

    def only(self, *topics: str) -> Scenario:
        """Keep these topics and no others."""
        self._require(*topics)
        return self.merged(self.truth, (each for each in self.messages if each.topic in topics))

    def without(self, topic: str, start: float = 0.0, end: float = math.inf) -> Scenario:
        """Silence a topic."""
        chosen = self._chooser(topic, start, end)
        return self.merged(self.truth, (each for each in self.messages if not chosen(each)))

    def delayed(
        self, topic: str, seconds: float, start: float = 0.0, end: float = math.inf
    ) -> Scenario:
        """Deliver a topic late, with its stamps as they were."""
        chosen, delay = self._chooser(topic, start, end), round(seconds * SECOND)
        messages = (
            each._replace(receipt=each.receipt + delay) if chosen(each) else each
            for each in self.messages
        )
        return self.merged(self.truth, messages)

    def edited(
        self, topic: str, function: Callable[[Any], Any], start: float = 0.0, end: float = math.inf
    ) -> Scenario:
        """Replace each of a topic's records with `function(record)`."""
        chosen = self._chooser(topic, start, end)
        messages = (
            each._replace(record=function(each.record)) if chosen(each) else each
            for each in self.messages
        )
        return self.merged(self.truth, messages)

    def _chooser(self, topic: str, start: float, end: float) -> Callable[[Message], bool]:
        self._require(topic)
        return lambda each: each.topic == topic and start <= (each.receipt - START) / SECOND < end

    def _require(self, *topics: str) -> None:
        # A misspelt topic would otherwise give a fault test with no fault in it.
        known = self.topics
        for topic in topics:
            if topic not in known:
                raise ValueError(f"the scenario has no {topic}, only {', '.join(known)}")
