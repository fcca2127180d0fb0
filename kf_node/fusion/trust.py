"""Splits a sensor's claimed variance into white noise and a slow offset, and checks the claim.

Three things show that a receiver errs more than it says:
- Large residuals. They raise the white noise.
- Residuals that point the same way from one fix to the next. The receiver's offset is then
  larger than claimed, and always was, so what was learnt from it is doubted too.
- A large estimated offset. That is a passing episode, such as multipath by a building, which the
  robot should ride out on its other sensors.

The last two need dead reckoning as a witness. Without it, they show a model that lags the robot.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import Outcome, Track
from kf_node.sensors.observation import Wander
from kf_node.state import SECOND, Layout

_CLAIM_TIME, _EPISODE_TIME = 10.0, 30.0  # s
_CLAIM_JUMP = 9.0  # a change by this factor is a new kind of fix, as from RTK float to fixed
_WHITE_MEMORY = 10  # fixes
_LEAST_SHARE, _USUAL_TOTAL = 0.1, 0.8  # of the claim: receivers tend to leave a margin
_LARGEST_NIS = 9.0  # per component: the most that one fix can count for
_WILD_NIS = 40.0  # beyond this a fix is an outlier, and says nothing of the usual noise
_WILD_TIME = 10 * SECOND  # unless they have all been like that for this long
_PERSISTENCE_GAIN, _CHANCE_CORRELATION = 0.5, 0.25
# Without a bound, a filter with the wrong heading could blame every fix for ever.
_LARGEST_FACTOR = 150.0
_LOST_YAW_VARIANCE = 0.5**2


class Trust(NamedTuple):
    """What has been learnt of a source. The factors multiply the variance that it claims."""

    claim: tuple[float, ...]  # recent, by component
    stamp: int
    white: float
    persistence: float = 1.0
    episode: float = 0.0
    doubted: float = 1.0  # the highest persistence that the belief has been widened for
    direction: tuple[float, ...] = ()  # the last residual, in standard deviations
    fixes: int = 0
    credible: int = 0  # the stamp of the last fix that was not wild

    @property
    def offset(self) -> float:
        """The factor on the offset's variance."""
        return max(self.persistence, self.episode)


def overclaim(track: Track, source: str) -> float:
    """Return how many times its claimed variance a source is taken to have."""
    trust: Trust | None = track.memory.get((source, "trust"))
    return max(trust.white, trust.offset) if trust else 1.0


class Auditor:
    """Keeps each wandering sensor's Trust, and its offset states, up to date in a track."""

    def __init__(self, layout: Layout, predictor: Predictor, *, reckons: bool) -> None:
        self._predictor, self._reckons = predictor, reckons
        self._yaw = layout.indices(["yaw"])

    def white_noise(self, track: Track, source: str, wander: Wander, claimed: Matrix) -> Matrix:
        """Give the offset states their share of the claimed variance, and return the rest."""
        claim = claimed.diagonal().tolist()
        trust: Trust | None = track.memory.get((source, "trust"))
        jumped = trust is None or _has_jumped(trust.claim, claim)
        if trust is None:
            white = 1.0 if wander.adapts else 1 - wander.share
            trust = Trust((), track.stamp, white, credible=track.stamp)
        dt = (track.stamp - trust.stamp) / SECOND
        if not jumped:
            claim = [
                _relaxed(*pair, dt / _CLAIM_TIME) for pair in zip(trust.claim, claim, strict=True)
            ]
        wanted = {
            state: wander.share * trust.offset * variance
            for state, variance in zip(wander.states, claim, strict=True)
            if state is not None
        }
        self._resize_offsets(track, wanted, None if jumped else dt)
        episode = trust.episode
        # While it is unknown, the heading may be to blame.
        if wander.adapts and wanted and self._reckons and not track.unknown:
            seen = sum([track.x[i] ** 2 for i in wanted]) * trust.offset / sum(wanted.values())
            episode = _relaxed(episode, min(seen, _LARGEST_FACTOR), min(dt, 2.0) / _EPISODE_TIME)
        track.remember(
            source, "trust", trust._replace(claim=tuple(claim), stamp=track.stamp, episode=episode)
        )
        if len(wanted) in (0, len(claim)):
            return claimed * trust.white
        scale = np.array([1.0 if i is None else math.sqrt(trust.white) for i in wander.states])
        return np.asarray(claimed * np.outer(scale, scale))

    def _resize_offsets(self, track: Track, wanted: dict[int, float], dt: float | None) -> None:
        """Grow at once and shrink slowly, since each cycle of the two loses their correlation."""
        first = len(track.x) - len(track.drift)
        x, drift, changes = list(track.x), list(track.drift), {}
        for state, new in wanted.items():
            old = drift[state - first]
            if new > 1.1 * old:
                changes[state] = (1.0, new - old)
            elif dt is None:
                changes[state] = (math.sqrt(new / old), 0.0)
                x[state] *= changes[state][0]
            else:
                new = _relaxed(old, min(new, old), dt / _EPISODE_TIME)  # noqa: PLW2901
            drift[state - first] = new
        track.drift = tuple(drift)
        if changes:
            self._predictor.disturb(track, x, changes)

    def learn(self, track: Track, source: str, wander: Wander, outcome: Outcome) -> None:
        """Weigh a residual against what was expected."""
        trust: Trust = track.memory[source, "trust"]
        is_wild = outcome.nis > _WILD_NIS
        is_new = trust.fixes < _WHITE_MEMORY // 2
        if is_wild and not is_new and track.stamp - trust.credible < _WILD_TIME:
            return
        nis = min(outcome.nis / len(outcome.residual), _LARGEST_NIS)
        white = trust.white * _relaxed(1.0, nis, 1 / min(trust.fixes + 3, _WHITE_MEMORY))
        white = max(white, _LEAST_SHARE if wander.share else 1.0)

        scale = math.sqrt(nis) / (math.hypot(*outcome.residual) or 1.0)
        direction = tuple([scale * value for value in outcome.residual])
        correlation = sum([a * b for a, b in zip(direction, trust.direction, strict=False)])
        if not self._reckons:
            if correlation > 0:
                white = min(white, trust.white)
            correlation = 0.0
        evidence = max(-2.0, min(correlation, 2.0)) - _CHANCE_CORRELATION
        persistence = trust.persistence * math.exp(_PERSISTENCE_GAIN * evidence)
        if wander.share:
            # White noise that fills the claim leaves little of it to be offset.
            least = max(_LEAST_SHARE, min((_USUAL_TOTAL - white) / wander.share, 1.0))
            persistence = max(least, min(persistence, _LARGEST_FACTOR * white))
        else:
            persistence = 1.0

        doubted = trust.doubted
        if persistence > 1.2 * doubted:
            self._doubt(track, wander, outcome, persistence / doubted)
            doubted = persistence
        credible = trust.credible if is_wild else track.stamp
        learnt = white, persistence, trust.episode, doubted, direction, trust.fixes + 1, credible
        track.remember(source, "trust", Trust(trust.claim, trust.stamp, *learnt))

    def _doubt(self, track: Track, wander: Wander, outcome: Outcome, factor: float) -> None:
        """Widen the belief in the ways that the fixes themselves cannot show to be wrong."""
        P, Q = track.P, np.zeros_like(track.P)
        for position, offset in zip(
            outcome.measurement.observation.pins, wander.states, strict=True
        ):
            if offset is not None:
                variance = (factor - 1) * min(P[offset, offset], P[position, position])
                Q[position, position] = Q[offset, offset] = variance
                Q[position, offset] = Q[offset, position] = -variance
        for i in self._yaw:
            if not any(i in pins for _, pins in track.heard.values()):  # there is no compass
                Q[i, i] = max(0.0, min(P[i, i] * factor, _LOST_YAW_VARIANCE) - P[i, i])
        self._predictor.transform(track, track.x, np.eye(len(P)), Q)


def _has_jumped(old: tuple[float, ...], new: list[float]) -> bool:
    return len(old) != len(new) or not 1 / _CLAIM_JUMP < sum(new[:2]) / sum(old[:2]) < _CLAIM_JUMP


def _relaxed(value: float, target: float, share: float) -> float:
    return value + (target - value) * min(share, 1.0)
