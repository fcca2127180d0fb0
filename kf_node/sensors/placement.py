"""How the robot's pose shows in a position or an orientation."""

from __future__ import annotations

import math

import numpy as np

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.geometry import rotations
from kf_node.geometry.rotations import Triple
from kf_node.parameters import Names
from kf_node.sensors.observation import LinearObservation, Observation
from kf_node.state import ORIENTATION, POSITION, Layout


class MountedPoint:
    """A point on the robot, away from its base."""

    def __init__(self, layout: Layout, lever: Triple) -> None:
        self._layout, self._lever = layout, lever
        self._by_position = layout.selector(POSITION)
        self._by_attitude = layout.selector(ORIENTATION)

    def locate(self, x: Vector) -> tuple[Matrix, Matrix]:
        """Return where it is in the world, and the Jacobian."""
        if not any(self._lever):
            return np.array(self._layout.triple(x, POSITION)), self._by_position
        arm = rotations.rotate(self._layout.orientation(x), self._lever)
        where = np.add(self._layout.triple(x, POSITION), arm)
        return where, self._by_position - rotations.skew(arm) @ self._by_attitude


class _LeveredPosition(Observation):
    def __init__(self, layout: Layout, names: Names, lever: Triple, offsets: Matrix) -> None:
        super().__init__("position", names, layout.indices(names))
        self._point, self._offsets = MountedPoint(layout, lever), offsets
        self._rows = [POSITION.index(name) for name in names]

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        where, H = self._point.locate(x)
        return (z - where[self._rows] - self._offsets @ x).tolist(), H[self._rows] + self._offsets


def position(layout: Layout, names: Names, lever: Triple, offsets: Matrix) -> Observation:
    """Observe a point at `lever` on the robot, plus `offsets @ x`."""
    if any(lever):
        return _LeveredPosition(layout, names, lever, offsets)
    H = layout.selector(names) + offsets
    return LinearObservation("position", names, layout.indices(names), H)


class Orientation(Observation):
    """Observes the base's orientation. z is a quaternion, whichever angles are fused."""

    is_linear = True  # in the attitude error

    def __init__(self, layout: Layout, names: Names, yaw_offsets: Names = ()) -> None:
        super().__init__("orientation", names, layout.indices(names))
        self._layout = layout
        self._rows = [ORIENTATION.index(name) for name in names]
        self._offsets = layout.indices(yaw_offsets)
        self._H = layout.selector(names)
        if "yaw" in names:
            self._H[-1, self._offsets] = 1.0

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        """Take the error as a tilt and a yaw, so that either can be fused without the other."""
        layout = self._layout
        offset = sum([x[i] for i in self._offsets])
        if not layout.attitude:
            error = np.subtract(rotations.to_euler(z), layout.triple(x, ORIENTATION))
            error[2] -= offset
            return [rotations.wrap(error[i]) for i in self._rows], self._H
        believed = layout.orientation(x)
        yaw, tilt = rotations.split_yaw(rotations.multiply(z, rotations.inverse(believed)))
        error = np.array((tilt[0], tilt[1], rotations.wrap(yaw - offset)))
        if ("roll" in self.names) == ("pitch" in self.names):
            return error[self._rows].tolist(), self._H
        # Roll alone, or pitch alone, is a tilt about an axis that turns with the heading.
        axes = rotations.matrix(rotations.about_z(-rotations.to_euler(believed)[2]))[self._rows]
        H = self._H.copy()
        H[:, layout.attitude] = axes
        return (axes @ error).tolist(), H


class Tilt(Observation):
    """Levels the filter at the start. z is a specific force, taken to point up."""

    only_to_start = True

    def __init__(self, layout: Layout) -> None:
        names = ORIENTATION[:2]
        super().__init__("tilt", names, layout.indices(names))
        self._layout, self._H = layout, layout.selector(names)

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        """Return the rotation that would stand z upright."""
        east, north, up = rotations.rotate(self._layout.orientation(x), z)
        lean, direction = math.atan2(math.hypot(east, north), up), math.atan2(north, east)
        return [lean * math.sin(direction), -lean * math.cos(direction)], self._H
