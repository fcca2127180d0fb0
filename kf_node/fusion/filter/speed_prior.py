"""Keeps a velocity that only ranges reveal from running away between them.

Each range corrects one direction. With few of them, or with noisy ones, the velocity soon takes
values that the robot has never had. So it is told, weakly, that it moves as fast as it usually
does. Where the ranges suffice, that has no effect.
"""

from __future__ import annotations

import numpy as np

from kf_node.fusion.assembly import Assembly
from kf_node.fusion.filter.belief import ASSUMED, Hypothesis, Outcome
from kf_node.fusion.filter.update import Updater
from kf_node.sensors.observation import Measurement, Observation
from kf_node.state import SECOND, VELOCITY

_PERIOD = SECOND // 10
_CORRELATION_TIME = 0.5  # s for which a robot keeps a velocity
_MEMORY = 20.0  # s
_FIRST_SPEED, _LEAST_SPEED = 0.5, 0.3  # m/s


class SpeedPrior:
    """A pseudo-measurement of zero velocity, whose variance is the recent mean square."""

    def __init__(self, assembly: Assembly, updater: Updater) -> None:
        layout, suite = assembly.layout, assembly.model.suite
        names = tuple(name for name in VELOCITY if name in layout.index)
        self._observation = Observation("speed prior", names, layout.indices(names))
        self._H, self._updater = layout.selector(names), updater
        self._is_needed = bool(names) and not suite.control and suite.fused.isdisjoint(VELOCITY)

    def apply(self, hypothesis: Hypothesis) -> None:
        """Apply it for the time since it was last applied."""
        if not self._is_needed:
            return
        states = self._observation.states
        last, squares = hypothesis.memory.get(
            ("", "speed"), (0, np.full(len(states), _FIRST_SPEED**2))
        )
        if hypothesis.stamp - last < _PERIOD:
            return
        dt = (hypothesis.stamp - last) / SECOND if last else 0.0
        if dt:
            velocity = np.take(hypothesis.x, states)
            recent = velocity**2
            recent[:2] = recent[:2].mean()  # it may turn any way
            squares = squares + (recent - squares) * min(dt / _MEMORY, 1.0)
            R = np.diag(
                np.maximum(squares + recent / 2, _LEAST_SPEED**2)
                * max(2 * _CORRELATION_TIME / dt, 1.0)
            )
            measurement = Measurement(self._observation, [0.0] * len(states), R)
            outcome = Outcome(
                ASSUMED, measurement, (-velocity).tolist(), 0.0, self._H, R, hypothesis.P
            )
            self._updater.apply(hypothesis, "", outcome)
        hypothesis.remember("", "speed", (hypothesis.stamp, squares))
