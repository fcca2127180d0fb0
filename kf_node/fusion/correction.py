"""Updates a track with one measurement."""

from __future__ import annotations

import math

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion import unscented
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.gate import Gate, Remedy
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import FUSED, GATED, RECOVERED, STARTED, Corrected, Outcome, Track
from kf_node.fusion.trust import Auditor
from kf_node.kalman import kernels
from kf_node.sensors.observation import Measurement, Observation
from kf_node.state import ACCELERATION, POSITION, SECOND, TWIST, VELOCITY

LOCATING = ("position", "range")
_TURNING = ("orientation", "turn rate")
_VAGUE = 1e4  # times a reading's variance: a prior this wide has no say
_LOST_TILT_VARIANCE = 0.1**2
_NOTABLE_YAW = 0.005  # rad
_LONGEST_COAST = 60 * SECOND
_MEANINGFUL_NIS = 1e9  # beyond it, rounding would swamp a log-likelihood


class Corrector:
    """Starts unknown states from readings, gates the rest, and recovers when it was wrong."""

    def __init__(self, assembly: Assembly, predictor: Predictor, *, record: bool = False) -> None:
        model = assembly.model
        self._layout, self._predictor, self._records = assembly.layout, predictor, record
        self._gate, self._auditor = Gate(assembly), Auditor(assembly.layout, predictor)
        self._is_unscented = model.method == "unscented"
        self._coast = round(assembly.settings.coast_time * SECOND)
        self._moving = (*LOCATING, "velocity", *["acceleration"] * model.is_inertial)
        rates = model.states if model.is_linear else TWIST + ACCELERATION
        self._doubts = {
            self._layout.index[name]: (1.0, model.vague_variance(name))
            for name in model.states
            if name in rates
        }
        if self._layout.attitude:
            self._doubts |= dict.fromkeys(
                self._layout.indices(("roll", "pitch")), (1.0, _LOST_TILT_VARIANCE)
            )
        self._doubts_all = model.is_linear
        # In dead reckoning, each new guess at a gyro's bias would swing the whole path so far, and
        # REP 105 wants no jumps there. So turn rates leave the position alone (Schmidt's update).
        is_steady = model.has_body_velocity and not (model.survey.is_located or record)
        places = list(self._layout.indices(POSITION))
        is_steady &= places == list(range(len(places)))
        self._steady = slice(len(places)) if is_steady else None
        self._headings = self._layout.indices(["yaw"] * model.has_body_velocity)

    def update(self, track: Track, source: str, measurement: Measurement) -> Outcome:
        """Fuse a measurement or reject it. RECOVERED asks for it again: the track was lost."""
        observation, _, R = measurement
        wander = observation.wander
        if wander:
            R = self._auditor.white_noise(track, source, wander, R)
        if track.unknown and self._start(track, measurement, R):
            return self._fuse(track, source, measurement, R, math.inf, STARTED)
        outcome = self._fuse(
            track, source, measurement, R, self._gate.limit(source, observation), FUSED
        )
        if wander and wander.adapts:
            self._auditor.learn(track, source, wander, outcome)
        if outcome.verdict != GATED:
            return outcome
        remedy = self._gate.failed(track, source, outcome)
        if remedy is Remedy.STRETCH:
            self._stretch(track, outcome)
            return self._fuse(track, source, measurement, R, math.inf, FUSED)
        if remedy is Remedy.RESTART:
            self._lose(track, observation)
            return outcome._replace(verdict=RECOVERED)
        return outcome

    def _fuse(
        self,
        track: Track,
        source: str,
        measurement: Measurement,
        R: Matrix,
        limit: float,
        verdict: str,
    ) -> Outcome:
        observation, z, _ = measurement
        if self._is_unscented and not observation.is_linear and verdict != STARTED:
            residual, H, R = unscented.measurement(
                observation, self._layout, z, R, track.x, track.P
            )
        else:
            residual, H, R = observation.linearise(z, R, track.x, track.P)
        x, dx, P, nis, log_likelihood = kernels.correct(track.x, track.P, H, R, residual, limit)
        if track.unknown and nis < _MEANINGFUL_NIS:
            # However wild an outlier is, it counts against a heading only as one at the gate would.
            evidence = log_likelihood + max(0.0, nis - limit) / 2
            track.weight += evidence * _independence(track, observation)
        if x is None or dx is None or P is None:
            return Outcome(GATED, measurement, residual, nis, H, R, track.P)
        outcome = Outcome(verdict, measurement, residual, nis, H, R, track.P)
        attitude = self._layout.attitude
        if attitude:
            x[attitude] = self._layout.turned(track.x[attitude], dx[attitude])
        if (steady := self._steady) and observation.kind == "turn rate":
            x[steady], P[steady, steady] = track.x[steady], track.P[steady, steady]
        track.x, track.P = x, P
        if self._records:
            track.record(Corrected(track.stamp, x, source, outcome, dx))
        if attitude and abs(dx[attitude][2]) > _NOTABLE_YAW:
            self._predictor.follow_yaw(track, dx[attitude][2])
        self._gate.passed(track, source, observation.kind)
        self._hear(track, source, observation.kind)
        return outcome

    def _hear(self, track: Track, source: str, kind: str) -> None:
        """Put off the moment at which motion is taken to have stopped."""
        stamp, before = track.stamp, track.heard.get(kind)
        track.heard = {**track.heard, kind: (stamp, source)}
        # A slow sensor may miss two readings before it counts as silent.
        slack = min(3 * (stamp - before[0]), _LONGEST_COAST) if before else 0
        until = stamp + max(self._coast, slack)
        if kind in self._moving:
            track.move_until(until)
        elif kind in _TURNING:
            track.turn_until(until)

    def _start(self, track: Track, measurement: Measurement, R: Matrix) -> bool:
        """Set the unknown states that a measurement bears on. Return whether there were any."""
        observation, z, _ = measurement
        if guesses := {i: g for i, g in observation.first_guess(z).items() if i in track.unknown}:
            x = [guesses[i][0] if i in guesses else value for i, value in enumerate(track.x)]
            self._predictor.disturb(track, x, {i: (0.0, guess[1]) for i, guess in guesses.items()})
            track.unknown -= guesses.keys()
            return True
        states = [i for i in observation.pins if i in track.unknown]
        if not states:
            return False
        x = track.x
        for _ in range(3):  # Gauss-Newton; one pass is exact for all but users' own sensors
            residual, rows = observation.compare(z, x)
            H, error = np.asarray(rows), np.zeros(len(x))
            error[states] = np.linalg.lstsq(H[:, states], residual, rcond=None)[0]
            x = self._layout.plus(x, error.tolist())
        if attitude := self._layout.attitude:
            self._predictor.follow_yaw(track, self._layout.minus(x, track.x)[attitude][2])
        gains = np.maximum((H[:, states] ** 2).sum(axis=0), 1e-12)
        H = H.copy()
        H[:, states] = 0.0
        noise = (kernels.project(H, track.P) + R).diagonal().max()
        variances = np.maximum(_VAGUE * noise / gains, track.P.diagonal()[states])
        self._predictor.disturb(
            track, x, {i: (0.0, v) for i, v in zip(states, variances, strict=True)}
        )
        track.unknown -= set(states)
        return True

    def _stretch(self, track: Track, outcome: Outcome) -> None:
        """Admit an error as large as the residual in the measured states, and in their rates."""
        H, observation = np.asarray(outcome.H), outcome.measurement.observation
        states = observation.pins or np.flatnonzero(H.any(axis=0)).tolist()
        error = np.linalg.lstsq(H[:, states], outcome.residual, rcond=None)[0]
        changes = {i: (1.0, e * e) for i, e in zip(states, error, strict=True)}
        if observation.kind in LOCATING and observation.kind in track.heard:
            elapsed = max((track.stamp - track.heard[observation.kind][0]) / SECOND, 0.01)
            drift = (1.0, float(error @ error) / elapsed**2)
            changes |= {i: min(drift, self._doubts[i]) for i in self._layout.indices(VELOCITY)}
        self._predictor.disturb(track, track.x, changes)

    def _lose(self, track: Track, observation: Observation) -> None:
        """Forget what the readings contradict, and doubt whatever could have led there."""
        lost = {*observation.pins}
        if observation.kind in LOCATING:
            lost |= {*(lost or self._layout.indices(POSITION)), *self._headings}
        if observation.kind in LOCATING or self._doubts_all or not lost:
            self._predictor.disturb(track, track.x, self._doubts)
        track.unknown |= lost


def _independence(track: Track, observation: Observation) -> float:
    """Fixes that wander count as about one independent witness a second, however many come."""
    if observation.wander is None or observation.kind not in track.heard:
        return 1.0
    return min(1.0, 1.5 * (track.stamp - track.heard[observation.kind][0]) / SECOND)
