"""A rigid transform."""

from __future__ import annotations

from typing import NamedTuple

from kf_node.arrays import Vector
from kf_node.geometry import rotations
from kf_node.geometry.rotations import Quaternion, Triple


class Pose(NamedTuple):
    """Where a child frame sits in its parent."""

    translation: Triple = (0.0, 0.0, 0.0)
    rotation: Quaternion = rotations.IDENTITY

    @staticmethod
    def from_numbers(numbers: Vector) -> Pose:
        """Read x, y, z and, if they follow, roll, pitch, yaw."""
        x, y, z, *angles = numbers
        return Pose((x, y, z), rotations.from_euler(*angles) if angles else rotations.IDENTITY)

    def apply(self, point: Vector) -> Triple:
        """Return a point of the child frame in the parent frame."""
        x, y, z = rotations.rotate(self.rotation, point)
        return (x + self.translation[0], y + self.translation[1], z + self.translation[2])

    def compose(self, inner: Pose) -> Pose:
        """Return the pose, in this one's parent, of a frame that sits at `inner` in its child."""
        rotation = rotations.multiply(self.rotation, inner.rotation)
        return Pose(self.apply(inner.translation), rotation)

    def inverse(self) -> Pose:
        """Return where the parent sits in the child."""
        rotation = rotations.inverse(self.rotation)
        x, y, z = rotations.rotate(rotation, self.translation)
        return Pose((-x, -y, -z), rotation)

    def towards(self, other: Pose, share: float) -> Pose:
        """Interpolate: this pose at share 0, the other at 1."""
        step = self.inverse().compose(other)
        x, y, z = (share * value for value in step.translation)
        turn = rotations.exp([share * value for value in rotations.log(step.rotation)])
        return self.compose(Pose((x, y, z), turn))


ORIGIN = Pose()
