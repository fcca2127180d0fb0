"""A rigid body in 3-D that keeps its twist."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kf_node.arrays import Rows
from kf_node.geometry import rotations
from kf_node.geometry.rotations import skew
from kf_node.kalman import kernels
from kf_node.models.base import Ceilings, Gain, Transition
from kf_node.models.driven import Axis, fading
from kf_node.models.rigid_body import ACCELERATION, ATTITUDE, EYE, POSITION, TURN, VELOCITY, Turn
from kf_node.models.vehicle import Vehicle
from kf_node.state import STANDARD, Command

_TWIST = slice(VELOCITY.start, TURN.stop)
_SCALE = len(STANDARD)


@dataclass(kw_only=True)
class Spatial(Vehicle):
    """The acceleration is the rate of change of the body-frame velocity."""

    states = (*STANDARD, "speed_scale")
    has_attitude = True
    longest_step = 0.1

    def driven_step(
        self, x: list[float], dt: float, u: Command | None, ceilings: Ceilings
    ) -> Transition:
        """Move along the attitude that the body has halfway through the step."""
        u = self._obeyed(u, ceilings)
        driven = np.array([*map(Axis.drive, self._axes, x[_TWIST], u, [dt] * 6)])
        twist, travel, twist_twist, travel_twist = driven.T
        a, scale = np.array(x[ACCELERATION]), x[_SCALE]
        a_a, v_a, distance_a = fading(dt, self.acceleration_time)
        turn = Turn.of(x[ATTITUDE], travel[3:].tolist())
        unscaled = turn.middle @ (travel[:3] + a * distance_a)
        swing = skew(-scale * unscaled)

        F = np.diag([1.0] * 6 + twist_twist.tolist() + [a_a] * 3 + [1.0])
        F[POSITION, ATTITUDE] = swing
        F[POSITION, VELOCITY] = turn.middle * (scale * travel_twist[:3])
        F[POSITION, TURN] = swing @ turn.middle_by_turn * travel_twist[3:]
        F[POSITION, ACCELERATION] = turn.middle * (scale * distance_a)
        F[POSITION, _SCALE] = unscaled
        F[2, _SCALE] *= self.suite.is_located  # a depth alone cannot tell it from a bias of vz
        F[ATTITUDE, TURN] = turn.end_by_turn * travel_twist[3:]
        F[VELOCITY, ACCELERATION] = EYE * v_a

        position = x[POSITION] + scale * unscaled
        moved = np.concatenate((position, turn.attitude, twist, a * a_a, (scale,)))
        moved[VELOCITY] += a * v_a
        density = self._density(x, u, ceilings, math.hypot(*x[VELOCITY]), math.hypot(*x[TURN]))
        return moved.tolist(), F, kernels.integrated_noise(F, density, dt)

    def input_gain(self, x: list[float], rates: list[int], span: float) -> Gain:
        """A speed moves the body along its axis. A turn also bends the end of its path."""
        swept = rotations.matrix(rotations.exp(x[ATTITUDE])) * span
        K = np.eye(len(x))
        K[POSITION, VELOCITY], K[ATTITUDE, TURN] = swept * x[_SCALE], swept
        K[POSITION, TURN] = swept @ skew(x[VELOCITY]) * (-x[_SCALE] * span / 2)
        return K.T[rates]

    def published(self, x: list[float]) -> tuple[list[float], Rows]:
        """Apply the learnt scale to the velocity."""
        shown, J = list(x), np.eye(len(x))
        shown[VELOCITY] = [x[_SCALE] * v for v in x[VELOCITY]]
        J[VELOCITY, VELOCITY] *= x[_SCALE]
        J[VELOCITY, _SCALE] = x[VELOCITY]
        return shown, J
