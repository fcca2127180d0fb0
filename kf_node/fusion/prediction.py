"""Moves a track forward in time."""

from __future__ import annotations

import math

import numpy as np

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.fusion import unscented
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.track import NEVER, Predicted, Track
from kf_node.geometry import rotations
from kf_node.kalman import kernels
from kf_node.parameters import Names
from kf_node.state import ACCELERATION, SECOND, TURN, VELOCITY

_MOST_STEPS = 10  # per interval, so that a long silence costs no more than a short one


class Predictor:
    """Runs the model and the sensors' error states, and lets commands and motion lapse."""

    def __init__(self, assembly: Assembly, *, record: bool = False) -> None:
        self._model, self._layout = assembly.model, assembly.layout
        self._size = len(self._model.states)
        self._rates = [(i, -1 / e.time_constant) for i, e in enumerate(assembly.error_states)]
        self._longest_step = self._model.longest_step * SECOND
        self._is_unscented = self._model.method == "unscented" and not self._model.is_linear
        self._records = record

    def advance(self, track: Track, stamp: int) -> None:
        """Predict to a stamp, or for a discrete model to the step nearest to it."""
        period = self._model.period or 1
        if period > 1:
            stamp -= (stamp - track.stamp + period // 2) % period - period // 2
        while (
            track.command_until < stamp or track.moving_until < stamp or track.turning_until < stamp
        ):
            lapse = min(track.command_until, track.moving_until, track.turning_until)
            self._move(track, lapse + (track.stamp - lapse) % period)
            self._lapse(track, lapse)
        if 0 < stamp - track.stamp <= self._longest_step:
            self._step(track, stamp)
        else:
            self._move(track, stamp)

    def _move(self, track: Track, stamp: int) -> None:
        span = stamp - track.stamp
        if span > 0:
            count = min(math.ceil(span / self._longest_step) or 1, _MOST_STEPS)
            for left in reversed(range(count)):
                self._step(track, stamp - span * left // count)

    def _step(self, track: Track, stamp: int) -> None:
        dt, size = (stamp - track.stamp) / SECOND, self._size
        if self._is_unscented:
            P = track.P[:size, :size]
            x, F, Q = unscented.transition(self._model, track.x[:size], P, dt, track.command)
        else:
            x, F, Q = self._model.step(track.x[:size], dt, track.command)
        decay, added = [], []
        for i, rate in self._rates:
            kept = math.exp(rate * dt)
            decay.append(kept)
            added.append(track.drift[i] * (1 - kept * kept))
            x.append(track.x[size + i] * kept)
        if not math.isfinite(sum(x)):
            raise kernels.NumericalError("the predicted state is not finite")
        track.stamp = stamp
        self.transform(track, x, F, Q, decay, added, dt)

    def transform(
        self,
        track: Track,
        x: list[float],
        F: Rows,
        Q: Rows,
        decay: Vector = (),
        added: Vector = (),
        dt: float = 0.0,
    ) -> None:
        """Replace the state, and carry its error along. Every change but an update ends here."""
        P, track.P = track.P, kernels.propagate(track.P, F, Q, decay, added)
        track.x = x
        if self._records:
            track.record(Predicted(track.stamp, x, F, Q, decay, added, P, dt, track.command))

    def disturb(
        self, track: Track, x: list[float], changes: dict[int, tuple[float, float]]
    ) -> None:
        """Scale the errors of some states and add variance to them: {index: (factor, variance)}."""
        F, Q = np.eye(len(x)), np.zeros((len(x), len(x)))
        for i, (factor, variance) in changes.items():
            F[i, i], Q[i, i] = factor, variance
        self.transform(track, x, F, Q)

    def follow_yaw(self, track: Track, turned: float) -> None:
        """Turn the tilt error, which is about the world's axes, with a correction of yaw."""
        if attitude := self._layout.attitude:
            F: Matrix = np.eye(len(track.x))
            F[attitude, attitude] = rotations.matrix(rotations.about_z(turned))
            self.transform(track, track.x, F, np.zeros_like(F))

    def _lapse(self, track: Track, stamp: int) -> None:
        if track.command_until <= stamp:
            track.command, track.command_until = None, NEVER
        elif track.turning_until <= stamp:
            self.halt(track, TURN)
            track.turning_until = NEVER
        else:
            self.halt(track, VELOCITY + ACCELERATION)
            if track.turning_until == NEVER:
                self.halt(track, TURN)
            track.moving_until = NEVER

    def halt(self, track: Track, names: Names) -> None:
        """Take these rates to be zero, and admit that they may still be what they were."""
        x = self._model.halted(track.x[: self._size], names) + track.x[self._size :]
        if x != track.x:
            change = np.subtract(x, track.x)
            self.transform(track, x, np.eye(len(x)), np.outer(change, change))
