"""Updates a track with one measurement."""

from __future__ import annotations

import math

from kf_node.arrays import Matrix
from kf_node.fusion import unscented
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.gate import Gate, Remedy
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.restarts import Restarter
from kf_node.fusion.track import FUSED, GATED, RECOVERED, STARTED, Corrected, Outcome, Track
from kf_node.fusion.trust import Auditor
from kf_node.kalman import kernels
from kf_node.sensors.observation import LOCATING, Measurement, Observation
from kf_node.state import POSITION, SECOND

_TURNING = ("orientation", "turn rate")
_NOTABLE_YAW = 0.005  # rad
_LONGEST_COAST = 60 * SECOND
_MEANINGFUL_NIS = 1e9  # beyond it, rounding would swamp a log-likelihood
_INDEPENDENCE_TIME = 2 * SECOND // 3  # wandering fixes closer than this say much the same thing


class Corrector:
    """Starts unknown states from readings, gates the rest, and recovers when it was wrong."""

    def __init__(self, assembly: Assembly, predictor: Predictor, *, record: bool = False) -> None:
        model, layout = assembly.model, assembly.layout
        self._layout, self._predictor, self._records = layout, predictor, record
        self._gate, self._restarter = Gate(assembly), Restarter(assembly, predictor)
        self._auditor = Auditor(layout, predictor, reckons=model.survey.reckons)
        self._is_unscented = model.method == "unscented"
        self._coast = round(assembly.settings.coast_time * SECOND)
        self._moving = {*LOCATING, "velocity"} | ({"acceleration"} if model.is_inertial else set())
        # In dead reckoning, each new guess at a gyro's bias would swing the whole path so far, and
        # REP 105 wants no jumps there. So turn rates leave the position alone (Schmidt's update).
        places = layout.indices(POSITION)
        is_steady = model.has_body_velocity and not (model.survey.is_located or record)
        self._steady = slice(len(places)) if is_steady and places == [*range(len(places))] else None

    def update(self, track: Track, source: str, measurement: Measurement) -> Outcome:
        """Fuse a measurement or reject it. RECOVERED asks for it again: the track was lost."""
        observation, _, R = measurement
        wander = observation.wander
        if wander:
            R = self._auditor.white_noise(track, source, wander, R)
        if track.unknown and self._restarter.start(track, measurement, R):
            return self._fuse(track, source, measurement, R, verdict=STARTED)
        limit = self._gate.limit(source, observation)
        outcome = self._fuse(track, source, measurement, R, limit)
        if wander and wander.adapts:
            self._auditor.learn(track, source, wander, outcome)
        if outcome.verdict != GATED:
            return outcome
        remedy = self._gate.failed(track, source, outcome)
        if remedy is Remedy.STRETCH:
            self._restarter.stretch(track, outcome, track.since(source, observation) / SECOND)
            return self._fuse(track, source, measurement, R)
        if remedy is Remedy.RESTART:
            self._restarter.lose(track, observation)
            return outcome._replace(verdict=RECOVERED)
        return outcome

    def _fuse(
        self,
        track: Track,
        source: str,
        measurement: Measurement,
        R: Matrix,
        limit: float = math.inf,
        verdict: str = FUSED,
    ) -> Outcome:
        observation, z, _ = measurement
        layout, prior = self._layout, track.P
        if self._is_unscented and not observation.is_linear and verdict != STARTED:
            residual, H, R = unscented.measurement(observation, layout, z, R, track.x, prior)
        else:
            residual, H, R = observation.linearise(z, R, track.x, prior)
        x, dx, P, nis, log_likelihood = kernels.correct(track.x, prior, H, R, residual, limit)
        elapsed = track.since(source, observation)
        if track.unknown and nis < _MEANINGFUL_NIS:
            # However wild an outlier is, it counts against a heading only as one at the gate would.
            share = min(elapsed / _INDEPENDENCE_TIME, 1.0) if observation.wander and elapsed else 1
            track.weight += share * (log_likelihood + max(0.0, nis - limit) / 2)
        if x is None or dx is None or P is None:
            return Outcome(GATED, measurement, residual, nis, H, R, prior)
        outcome = Outcome(verdict, measurement, residual, nis, H, R, prior)
        if attitude := layout.attitude:
            x[attitude] = layout.turned(track.x[attitude], dx[attitude])
        if (steady := self._steady) and observation.kind == "turn rate":
            x[steady], P[steady, steady] = track.x[steady], prior[steady, steady]
        track.x, track.P = x, P
        if self._records:
            track.record(Corrected(track.stamp, x, source, outcome, dx))
        if attitude and abs(dx[attitude][2]) > _NOTABLE_YAW:
            self._predictor.follow_yaw(track, dx[attitude][2])
        self._gate.passed(track, source, observation.kind)
        self._hear(track, source, observation, elapsed)
        return outcome

    def _hear(self, track: Track, source: str, observation: Observation, elapsed: int) -> None:
        """Put off the moment at which motion is taken to have stopped."""
        kind = observation.kind
        track.heard = {**track.heard, (source, kind): (track.stamp, observation.pins)}
        # A slow sensor may miss two readings before it counts as silent.
        until = track.stamp + max(self._coast, min(3 * elapsed, _LONGEST_COAST))
        if kind in self._moving:
            track.move_until(until)
        elif kind in _TURNING:
            track.turn_until(until)
