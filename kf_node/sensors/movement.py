"""How the robot's motion shows in a velocity, a turn rate or an acceleration."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.geometry import rotations
from kf_node.geometry.rotations import Triple, skew
from kf_node.kalman import kernels
from kf_node.models import Model
from kf_node.parameters import Names
from kf_node.sensors.observation import LinearObservation, Observation
from kf_node.state import ACCELERATION, GRAVITY, ORIENTATION, TURN, VELOCITY, Layout

# What can really change between two readings. An inertial model must follow even a hard landing,
# so there the leaps span the ranges of common IMUs: 2000 degrees/s and 16 g either way.
_VELOCITY_LEAP = 1.0
_TURN_LEAP, _INERTIAL_TURN_LEAP = 1.5, 35.0
_ACCELERATION_LEAP, _INERTIAL_ACCELERATION_LEAP = 10.0, 32 * GRAVITY


Terms = Sequence[tuple[int, int, int]]  # each a row, an error state and a component


class _Miscalibrated(Observation):
    """z = H x, plus terms that are each an error state times a component of the motion."""

    def __init__(self, plain: LinearObservation, terms: Terms) -> None:
        super().__init__(plain.kind, plain.names, plain.pins)
        self._H, self._rows = plain.H, plain.H.tolist()
        self._terms = terms

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        residual, H = kernels.residual(z, self._H, x), [*map(list.copy, self._rows)]
        for row, error, component in self._terms:
            residual[row] -= x[error] * x[component]
            H[row][error] += x[component]
            H[row][component] += x[error]
        return residual, H


class _TurnedVelocity(Observation):
    """A velocity given in the body frame where the state's is in the world's, or the reverse."""

    def __init__(self, layout: Layout, names: Names, swing: Matrix, to_world: bool) -> None:
        super().__init__("velocity", names, layout.indices(names))
        self._layout, self._swing, self._to_world = layout, swing, to_world
        self._rows = [VELOCITY.index(name) for name in names]
        self._velocity, self._attitude = layout.selector(VELOCITY), layout.selector(ORIENTATION)

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        R = rotations.matrix(self._layout.orientation(x))
        if self._to_world:
            H = R @ (self._velocity + self._swing)
            by_attitude = -skew(H @ x)
        else:
            H = R.T @ self._velocity + self._swing
            by_attitude = R.T @ skew(self._velocity @ x)
        return (z - (H @ x)[self._rows]).tolist(), (H + by_attitude @ self._attitude)[self._rows]


def velocity(
    model: Model, layout: Layout, names: Names, lever: Triple, in_world: bool
) -> Observation:
    """Observe the velocity of a point at `lever`, along the base's axes or the world's."""
    swing = -skew(lever) @ layout.selector(TURN)
    observation: Observation
    if in_world == model.has_body_velocity and layout.indices(ORIENTATION):
        observation = _TurnedVelocity(layout, names, swing, in_world)
    else:
        H = layout.selector(names) + swing[[VELOCITY.index(name) for name in names]]
        observation = LinearObservation("velocity", names, layout.indices(names), H)
    observation.leap = _VELOCITY_LEAP
    return observation


def turn_rate(
    model: Model,
    layout: Layout,
    names: Names,
    *,
    bias: Matrix | float = 0.0,
    scale: int | None = None,
    veer: int | None = None,
) -> Observation:
    """Observe the turn rate about the base's axes, plus `bias @ x`.

    `scale` and `veer` are error states. Veer is false turning per metre driven: unequal wheels.
    """
    H = layout.selector(names) + bias
    plain = LinearObservation("turn rate", names, layout.indices(names), H)
    terms = [(row, scale, state) for row, state in enumerate(plain.pins) if scale is not None]
    if veer is not None and "wz" in names:
        terms.append((names.index("wz"), veer, layout.index["vx"]))
    observation = _Miscalibrated(plain, terms) if terms else plain
    observation.leap = _INERTIAL_TURN_LEAP if model.is_inertial else _TURN_LEAP
    return observation


class _Acceleration(Observation):
    """What an accelerometer at the base would feel, for models that do not hold that as a state."""

    leap = _ACCELERATION_LEAP

    def __init__(
        self, model: Model, layout: Layout, names: Names, bias: Matrix, gravity: float
    ) -> None:
        super().__init__("acceleration", names, layout.indices(names))
        self._layout, self._bias, self._in_body = layout, bias, model.has_body_velocity
        self._support = np.array((0.0, 0.0, gravity))
        self._rows = [ACCELERATION.index(name) for name in names]
        self._selectors = [layout.selector(n) for n in (ORIENTATION, VELOCITY, TURN, ACCELERATION)]

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        by_attitude, by_v, by_w, by_a = self._selectors
        v, w, a = (self._layout.triple(x, names) for names in (VELOCITY, TURN, ACCELERATION))
        to_body = rotations.matrix(self._layout.orientation(x)).T
        if self._in_body:
            felt = np.add(a, rotations.cross(w, v)) + to_body @ self._support
            H = by_a + skew(w) @ by_v - skew(v) @ by_w + to_body @ skew(self._support) @ by_attitude
        else:
            felt = to_body @ (a + self._support)
            H = to_body @ (by_a + skew(a + self._support) @ by_attitude)
        return (z - felt[self._rows] - self._bias @ x).tolist(), H[self._rows] + self._bias


class _UncoupledAcceleration(_Acceleration):
    """Takes the tilt and the twist as known, so that vibration cannot be put down to them."""

    is_linear = True

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        residual, H = super().compare(z, x)
        return residual, np.multiply(H, (self._selectors[-1].any(axis=0) | self._bias.any(axis=0)))


def acceleration(
    model: Model, layout: Layout, names: Names, bias: Matrix, gravity: float, coupled: bool = True
) -> Observation:
    """Observe the specific force along the base's axes, plus `bias @ x`."""
    if not model.is_inertial:
        kind = _Acceleration if coupled else _UncoupledAcceleration
        return kind(model, layout, names, bias, gravity)
    H = layout.selector(names) + bias
    observation = LinearObservation("acceleration", names, layout.indices(names), H)
    observation.leap = _INERTIAL_ACCELERATION_LEAP
    return observation
