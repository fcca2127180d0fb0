"""Keeps readings in the order of their stamps, whatever order they come in."""

from __future__ import annotations

import bisect
from collections.abc import Callable

from kf_node.fusion.filter.belief import Belief
from kf_node.fusion.filter.core import Reading, Result
from kf_node.sensors.observation import Deferred
from kf_node.state import NEVER

_MOST_READINGS = 50_000  # bounds memory even if the stamps stand still


class History:
    """The recent readings, each with the belief after it. A late one rewinds to its place."""

    def __init__(self, apply: Callable[[Belief, Reading], Result]) -> None:
        self.apply = apply
        self.horizon = -NEVER  # readings stamped before this can no longer be placed
        self._keys: list[tuple[int, int, int]] = []
        self._readings: list[Reading] = []
        self._beliefs: list[Belief] = [[]]  # one more than readings: the first came before them

    @property
    def latest(self) -> Belief:
        """The belief after every reading. It is empty before the first."""
        return self._beliefs[-1]

    @property
    def latest_stamp(self) -> int | None:
        """The stamp of the newest reading."""
        return self._keys[-1][0] if self._keys else None

    def at(self, stamp: int) -> Belief:
        """Return the belief after the readings up to a stamp."""
        if stamp < self.horizon:
            return []
        if not self._keys or stamp >= self._keys[-1][0]:
            return self._beliefs[-1]
        return self._beliefs[bisect.bisect(self._keys, (stamp, NEVER))]

    def insert(self, reading: Reading) -> Result | None:
        """Fuse a reading at its place, and return what it led to there. None: a duplicate."""
        keys, readings, beliefs = self._keys, self._readings, self._beliefs
        key = reading[:3]
        if not keys or key > keys[-1]:
            result = self.apply(beliefs[-1], reading)
            keys.append(key)
            readings.append(reading)
            beliefs.append(result.belief)
        elif (place := self._place(reading)) is not None:
            result = self.apply(beliefs[place], reading)
            keys.insert(place, key)
            readings.insert(place, reading)
            beliefs[place + 1 :] = [result.belief]
            for later in readings[place + 1 :]:
                beliefs.append(self.apply(beliefs[-1], later).belief)
        else:
            return None
        if len(keys) > _MOST_READINGS:
            self._drop(_MOST_READINGS // 2)
            self.horizon = max(self.horizon, keys[0][0])
        return result

    def _place(self, reading: Reading) -> int | None:
        """Readings that one source stamps alike go by their numbers, which fixes their order."""
        key = reading[:3]
        first, last = bisect.bisect_left(self._keys, key), bisect.bisect(self._keys, key)
        if first == last:
            return first
        numbers = numbers_of(reading)
        place = bisect.bisect_left(self._readings, numbers, first, last, key=numbers_of)
        return None if place < last and numbers_of(self._readings[place]) == numbers else place

    def forget_before(self, stamp: int) -> None:
        """Give up rewinding to before a stamp."""
        if stamp > self.horizon:
            self.horizon = stamp
            self._drop(bisect.bisect(self._keys, (stamp,)))

    def _drop(self, count: int) -> None:
        del self._keys[:count], self._readings[:count], self._beliefs[:count]


def numbers_of(reading: Reading) -> list[float]:
    """Return what orders the readings that share a place in time."""
    content = reading.content
    if isinstance(content, Deferred):
        return list(content.z)
    if isinstance(content, list):
        return [value for measurement in content for value in measurement.z]
    return [] if callable(content) else [value or 0.0 for value in content]
