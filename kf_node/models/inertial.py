"""A rigid body driven by a gyro and an accelerometer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kf_node import state
from kf_node.arrays import Matrix, Rows
from kf_node.errors import ParameterError
from kf_node.geometry import rotations
from kf_node.geometry.rotations import skew
from kf_node.kalman import kernels
from kf_node.models.base import SCALE_TIME, Ceilings, Gain, Model, Transition
from kf_node.models.rigid_body import ACCELERATION, ATTITUDE, EYE, POSITION, TURN, VELOCITY, Turn
from kf_node.parameters import Names, parameter
from kf_node.state import Command, SensorSuite

# An impact is over faster than an IMU samples, and may clip it, so much of it goes unmeasured.
_SHOCK = 2.5 * state.GRAVITY
_SHOCK_TIME = 0.02  # s
_PRECISE = 0.03
_SCALE = len(state.STANDARD)


@dataclass(kw_only=True)
class Inertial(Model):
    """Strapdown integration of the turn rate and the specific force.

    Both are states that each reading of the IMU sets. Between readings, and through drop-outs,
    they are random walks. The IMU owns its biases like any other sensor.

    Where a sensor gives the speed, its scale sits in the motion, for the reason given in Vehicle.
    """

    states = state.STANDARD
    controls = ()
    has_attitude = True
    is_inertial = True
    driven_rates = state.TURN + state.ACCELERATION
    longest_step = 0.1

    gravity: float = parameter(state.GRAVITY, "Local gravity, m/s^2.", at_least=0)
    velocity_noise: float = parameter(
        1e-3, "Velocity variance per second that the IMU does not explain, (m/s)^2/s.", noise=True
    )
    attitude_noise: float = parameter(
        1e-6, "Attitude variance per second that the IMU does not explain, rad^2/s.", noise=True
    )
    turn_noise: float = parameter(2.0, "Noise density of turn rate, (rad/s)^2/s.", noise=True)
    jerk_noise: float = parameter(50.0, "Noise density of acceleration, (m/s^2)^2/s.", noise=True)
    speed_scale: float = parameter(1.0, "True speed over measured speed, to start from.", above=0)
    speed_scale_variance: float = parameter(
        0.03**2, "Of `speed_scale`. 0: do not learn it.", at_least=0
    )

    @property
    def motion_states(self) -> Names:
        """Leave out the scale."""
        return state.STANDARD

    def attach(self, suite: SensorSuite) -> None:
        """Check that there is an IMU."""
        is_scaled = self.speed_scale_variance > 0 or self.speed_scale != 1
        self._has_scale = is_scaled and not suite.fused.isdisjoint(state.VELOCITY)
        self.states = state.STANDARD + ("speed_scale",) * self._has_scale
        super().attach(suite)
        if not suite.fused.issuperset(state.TURN + state.ACCELERATION):
            mend = "Add a sensor of type imu, or use the spatial model."
            raise ParameterError("type", f"inertial needs wx, wy, wz, ax, ay and az. {mend}")
        noises = (0.0, self.attitude_noise, self.velocity_noise, self.turn_noise, self.jerk_noise)
        self._density = [noise for noise in noises for _ in range(3)]
        self._density += [self.speed_scale_variance / SCALE_TIME] * self._has_scale
        self._up = np.array((0.0, 0.0, self.gravity))

    def first_guess(self, name: str) -> tuple[float, float]:
        """Add the scale of speed."""
        if name == "speed_scale":
            return self.speed_scale, self.speed_scale_variance
        return super().first_guess(name)

    def start(self) -> tuple[list[float], Matrix, Names]:
        """Turn the starting acceleration into a specific force."""
        x, P, unknown = super().start()
        x[ACCELERATION] = (x[ACCELERATION] + self._support(x)).tolist()
        return x, P, unknown

    def precise_noise(self) -> dict[int, float]:
        """A gyro of tactical grade leaves far less of the attitude unexplained."""
        return dict.fromkeys(range(ATTITUDE.start, ATTITUDE.stop), self.attitude_noise * _PRECISE)

    def input_gain(self, x: list[float], rates: list[int], span: float) -> Gain:
        """A force adds to the velocity. A turn leaves the velocity as it was in the world."""
        K = np.zeros((3, len(x)))
        if is_turn := rates[0] < TURN.stop:
            K[:, ATTITUDE] = rotations.matrix(rotations.exp(x[ATTITUDE])).T * span
            K[:, VELOCITY] = skew([-span * v for v in x[VELOCITY]])
        else:
            K[:, VELOCITY] = EYE * span
        own = TURN if is_turn else ACCELERATION
        K[:, own] = EYE
        return K if len(rates) == 3 else K[[i - own.start for i in rates]]

    def step(self, x: list[float], dt: float, u: Command | None) -> Transition:
        """Move by the model alone."""
        return self.driven_step(x, dt, u, {})

    def driven_step(
        self, x: list[float], dt: float, u: Command | None, ceilings: Ceilings
    ) -> Transition:
        """Integrate in the world frame, and bring the velocity back into the body's."""
        turn = Turn.of(x[ATTITUDE], [rate * dt for rate in x[TURN]])
        velocity = turn.start @ x[VELOCITY]
        push = turn.middle @ x[ACCELERATION] * dt
        fall = self._up * dt
        travel = (velocity + push / 2) * dt
        new_velocity = velocity + push - fall
        to_body = turn.end.T
        push_by_turn = skew(push * -dt) @ turn.middle_by_turn
        end_by_turn = turn.end_by_turn * dt

        F = np.eye(len(x))
        F[POSITION, ATTITUDE] = skew(-travel)
        F[POSITION, VELOCITY] = turn.start * dt
        F[POSITION, TURN] = push_by_turn * (dt / 2)
        F[POSITION, ACCELERATION] = turn.middle * (dt * dt / 2)
        F[ATTITUDE, TURN] = end_by_turn
        F[VELOCITY, ATTITUDE] = to_body @ skew(-fall)
        F[VELOCITY, VELOCITY] = to_body @ turn.start
        F[VELOCITY, TURN] = to_body @ (push_by_turn + skew(new_velocity) @ end_by_turn)
        F[VELOCITY, ACCELERATION] = to_body @ turn.middle * dt

        travel -= fall * (dt / 2)
        if self._has_scale:
            F[POSITION, ATTITUDE.start :] *= x[_SCALE]
            F[POSITION, _SCALE] = travel
            F[2, _SCALE] *= self.suite.is_located  # a depth alone cannot tell it from a bias of vz
            travel *= x[_SCALE]

        moved = list(x)
        moved[POSITION] = (x[POSITION] + travel).tolist()
        moved[ATTITUDE] = turn.attitude
        moved[VELOCITY] = (to_body @ new_velocity).tolist()
        density = self._density.copy()
        for i, ceiling in ceilings.items():
            if ceiling < density[i]:
                density[i] = ceiling
        if (excess := math.hypot(*x[ACCELERATION]) - _SHOCK) > 0:
            density[VELOCITY] = [self.velocity_noise + _SHOCK_TIME * excess**2] * 3
            density[ATTITUDE] = [self.attitude_noise + _SHOCK_TIME * math.hypot(*x[TURN]) ** 2] * 3
        return moved, F, kernels.integrated_noise(F, density, dt)

    def halted(self, x: list[float], names: Names) -> list[float]:
        """At rest, the specific force is what holds the body up."""
        halted = super().halted(x, names)
        if "az" in names:
            halted[ACCELERATION] = self._support(x).tolist()
        return halted

    def published(self, x: list[float]) -> tuple[list[float], Rows]:
        """Take gravity out of the acceleration, and apply the learnt scale to the velocity."""
        shown, J = list(x), np.eye(len(x))
        shown[ACCELERATION] = (x[ACCELERATION] - self._support(x)).tolist()
        J[ACCELERATION, ATTITUDE] = rotations.matrix(self.layout.orientation(x)).T @ skew(-self._up)
        if self._has_scale:
            shown[VELOCITY] = [x[_SCALE] * v for v in x[VELOCITY]]
            J[VELOCITY, VELOCITY] *= x[_SCALE]
            J[VELOCITY, _SCALE] = x[VELOCITY]
        return shown, J

    def _support(self, x: list[float]) -> Matrix:
        return np.asarray(self._up @ rotations.matrix(self.layout.orientation(x)))
