"""Sets states from a reading where the belief has nothing better: at the start, and when lost."""

from __future__ import annotations

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import Outcome, Track
from kf_node.kalman import kernels
from kf_node.sensors.observation import LOCATING, Measurement, Observation
from kf_node.state import ACCELERATION, POSITION, TWIST, VELOCITY

_VAGUE = 1e4  # times a reading's variance: a prior this wide has no say
_LOST_TILT_VARIANCE = 0.1**2


class Restarter:
    """Each of these only widens the belief and moves its mean. An ordinary update follows."""

    def __init__(self, assembly: Assembly, predictor: Predictor) -> None:
        model, layout = assembly.model, assembly.layout
        self._model, self._layout, self._predictor = model, layout, predictor
        rates = model.states if model.is_linear else TWIST + ACCELERATION
        self._doubts = {i: model.vague_variance(layout.names[i]) for i in layout.indices(rates)}
        if layout.attitude:
            self._doubts |= dict.fromkeys(layout.indices(("roll", "pitch")), _LOST_TILT_VARIANCE)

    def start(self, track: Track, measurement: Measurement, R: Matrix) -> bool:
        """Set the unknown states that a measurement bears on. Return whether there were any."""
        observation, z, _ = measurement
        if guesses := {i: g for i, g in observation.first_guess(z).items() if i in track.unknown}:
            x = [guesses[i][0] if i in guesses else value for i, value in enumerate(track.x)]
            self._replace(track, x, {i: variance for i, (_, variance) in guesses.items()})
            return True
        states = [i for i in observation.pins if i in track.unknown]
        if not states:
            return False
        x = track.x
        for _ in range(3):  # Gauss-Newton; one pass is exact for all but users' own sensors
            residual, rows = observation.compare(z, x)
            H, error = np.array(rows), np.zeros(len(x))
            error[states] = np.linalg.lstsq(H[:, states], residual, rcond=None)[0]
            x = self._layout.plus(x, error.tolist())
        if attitude := self._layout.attitude:
            self._predictor.follow_yaw(track, self._layout.minus(x, track.x)[attitude][2])
        gains = np.maximum((H[:, states] ** 2).sum(axis=0), 1e-12)
        H[:, states] = 0.0
        noise = (kernels.project(H, track.P) + R).diagonal().max()
        variances = np.maximum(_VAGUE * noise / gains, track.P.diagonal()[states])
        self._replace(track, x, dict(zip(states, variances, strict=True)))
        return True

    def stretch(self, track: Track, outcome: Outcome, elapsed: float) -> None:
        """Admit an error as large as the residual, which built up over `elapsed` seconds."""
        H, observation = np.asarray(outcome.H), outcome.measurement.observation
        states = observation.pins or np.flatnonzero(H.any(axis=0)).tolist()
        error = np.linalg.lstsq(H[:, states], outcome.residual, rcond=None)[0]
        variances = dict(zip(states, error**2, strict=True))
        if observation.kind in LOCATING and elapsed:
            drift = error @ error / elapsed**2
            variances |= {i: min(drift, self._doubts[i]) for i in self._layout.indices(VELOCITY)}
        self._widen(track, variances)

    def lose(self, track: Track, observation: Observation) -> None:
        """Forget what the readings contradict, and doubt whatever could have led there."""
        layout, lost = self._layout, {*observation.pins}
        is_locating = observation.kind in LOCATING
        if is_locating and not lost:
            lost = {*layout.indices(POSITION)}
        if self._model.has_body_velocity and not lost.isdisjoint(layout.indices(POSITION[:2])):
            lost |= {*layout.indices(["yaw"])}
        if is_locating or self._model.is_linear or not lost:
            self._widen(track, self._doubts)
        track.unknown |= lost

    def _replace(self, track: Track, x: list[float], variances: dict[int, float]) -> None:
        self._predictor.disturb(track, x, {i: (0.0, v) for i, v in variances.items()})
        track.unknown -= set(variances)

    def _widen(self, track: Track, variances: dict[int, float]) -> None:
        self._predictor.disturb(track, track.x, {i: (1.0, v) for i, v in variances.items()})
