"""Decides whether a reading that does not fit is wrong, or the filter is."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from kf_node.fusion.assembly import Assembly
from kf_node.fusion.track import Outcome, Track
from kf_node.kalman import chi_square, kernels
from kf_node.sensors.observation import Observation
from kf_node.state import SECOND

_QUORUM = 3  # rejected readings that must agree before anything is concluded
_PROVEN = 5  # readings that a source must have had fused before the filter holds out against it
_MARGINAL = 4.0  # times the limit of NIS, so twice the gate's width
_AGREEING_SHARE = 0.35  # of the residual: a wrong heading or speed makes it grow steadily
_GROWING = 1.8  # times the first residual: the two are parting, which a jump would not do
_WITNESS_TIME = 2 * SECOND
_LEAP_TIME = SECOND // 5  # over a longer interval, a rate can change by more than one leap
_CONFIRMED_LEAPS = 5.0


class Remedy(enum.Enum):
    """What to do about a reading outside the gate."""

    REJECT = enum.auto()
    STRETCH = enum.auto()  # the filter was too sure: widen it enough to take the reading
    RESTART = enum.auto()  # the filter is lost: start these states again from the reading


class _Record(NamedTuple):
    """How one kind of reading from one source has been doing."""

    fused: int = 0  # counted up to _PROVEN
    rejected: int = 0  # in a row, each agreeing with the one before
    since: int = 0
    began_near: bool = False  # just outside the gate: the filter drifted, the readings did not jump
    first_size: float = 0.0
    residual: tuple[float, ...] = ()


_NEW, _SOUND = _Record(), _Record(fused=_PROVEN)


class Gate:
    """A chi-square test, with ways out of a lock-out."""

    def __init__(self, assembly: Assembly) -> None:
        self._settings = assembly.settings.gate
        self._sensors = assembly.sensors
        self._reckons = assembly.model.survey.reckons
        self._limits: dict[tuple[str, str, int], float] = {}

    def limit(self, source: str, observation: Observation) -> float:
        """Return the largest NIS that passes."""
        key = source, observation.kind, len(observation.names)
        if key not in self._limits:
            self._limits[key] = self._work_out_limit(*key)
        return self._limits[key]

    def _work_out_limit(self, source: str, kind: str, size: int) -> float:
        own = self._sensors[source].gate
        distance = {
            "velocity": own.twist_distance,
            "turn rate": own.twist_distance,
            "acceleration": own.acceleration_distance,
        }.get(kind, own.pose_distance)
        if distance:
            return distance**2
        shared = self._settings.probability if self._settings.enabled else 1.0
        return chi_square.quantile(own.probability or shared, size)

    @staticmethod
    def passed(track: Track, source: str, kind: str) -> None:
        """Note that a reading was fused."""
        record = track.memory.get((source, kind), _NEW)
        if record is not _SOUND:
            fused = record.fused + 1
            track.remember(source, kind, _SOUND if fused >= _PROVEN else _Record(fused))

    def failed(self, track: Track, source: str, outcome: Outcome) -> Remedy:
        """Note that a reading did not fit, and say what to do."""
        observation = outcome.measurement.observation
        limit = self.limit(source, observation)
        size = math.hypot(*outcome.residual)
        record = track.memory.get((source, observation.kind), _NEW)
        if not (record.rejected and _agrees(record, outcome, limit)):
            record = _Record(record.fused, 0, track.stamp, outcome.nis < _MARGINAL * limit, size)
        record = record._replace(rejected=record.rejected + 1, residual=tuple(outcome.residual))
        track.remember(source, observation.kind, record)

        if _is_outvoted(track, source, observation):
            return Remedy.REJECT
        leaps = max(1.0, min(track.since(source, observation) / _LEAP_TIME, _CONFIRMED_LEAPS))
        if size < observation.leap * (leaps if record.rejected < _QUORUM else _CONFIRMED_LEAPS):
            return Remedy.STRETCH
        if record.rejected < _QUORUM:
            return Remedy.REJECT
        if not (observation.wander and self._reckons):  # or the sensor may be the one that drifts
            if record.began_near:
                return Remedy.STRETCH
            if size > _GROWING * record.first_size:
                return Remedy.RESTART
        waited = track.stamp - record.since >= self._settings.recovery_time * SECOND
        return Remedy.RESTART if waited or record.fused < _PROVEN else Remedy.REJECT


def _is_outvoted(track: Track, source: str, observation: Observation) -> bool:
    """Whether as many sensors of the same states vouch for the filter as contradict it."""
    since = track.stamp - min(track.since(source, observation) or _WITNESS_TIME, _WITNESS_TIME)
    votes = -1
    for (other, kind), (stamp, pins) in track.heard.items():
        overlaps = pins == observation.pins or not set(pins).isdisjoint(observation.pins)
        if other != source and kind == observation.kind and overlaps:
            rejected = track.memory.get((other, kind), _NEW).rejected
            votes += -1 if rejected >= _QUORUM else not rejected and stamp >= since
    return votes >= 0


def _agrees(record: _Record, outcome: Outcome, limit: float) -> bool:
    """Whether a rejected reading tells the same story as the one before it."""
    if len(record.residual) != len(outcome.residual):
        return False
    change = np.subtract(outcome.residual, record.residual)
    slack = (_AGREEING_SHARE * math.hypot(*outcome.residual)) ** 2 / limit
    spread = 2 * (kernels.project(outcome.H, outcome.P) + outcome.R) + slack * np.eye(len(change))
    return bool(change @ np.linalg.solve(spread, change) < limit)
