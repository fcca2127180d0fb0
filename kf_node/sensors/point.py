"""A position in the world."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kf_node.arrays import Vector
from kf_node.geometry import rotations
from kf_node.geometry.pose import ORIGIN, Pose
from kf_node.parameters import Names
from kf_node.sensors import placement
from kf_node.sensors.mounted import Mounted
from kf_node.sensors.observation import Measurement, Observation, Sequel
from kf_node.sensors.part import Covariance, Part, blocks
from kf_node.sensors.site import Site
from kf_node.sensors.source import geometry_messages
from kf_node.state import POSITION, Layout

POSE_MESSAGES = (
    *geometry_messages("PoseWithCovarianceStamped", "PoseStamped", "Pose", "PoseWithCovariance"),
    *geometry_messages("TransformStamped"),
    "nav_msgs/msg/Odometry",
)


@dataclass(kw_only=True)
class Point(Mounted):
    """Reads a point, or the position alone of any pose."""

    messages = geometry_messages("PointStamped", "Point") + POSE_MESSAGES
    informs = POSITION
    default_variance = 0.1**2

    def connect(self, layout: Layout, site: Site, say: Callable[[str], None]) -> None:
        """Prepare the position."""
        super().connect(layout, site, say)
        self._position = Part(self, "position", self.default_variance, self._observe_position)

    def _observe_position(self, names: Names, mount: Pose) -> Observation:
        offsets = self.error_columns("offset", names)
        return placement.position(self.layout, names, mount.translation, offsets)

    def read(self, message: Any, stamp: int) -> list[Measurement] | Sequel:
        """Return the position."""
        covariance, _ = blocks(message.pose_covariance)
        mount = self.mount_of(message.child_frame, stamp)
        world = self.world_of(message.frame, stamp)
        return self._measure_position((message.pose or ())[:3], covariance, mount, world)

    def _measure_position(
        self, point: Vector, covariance: Covariance, mount: Pose, world: Pose
    ) -> list[Measurement]:
        """Measure a point that is given in a frame whose pose is `world`."""
        if world != ORIGIN:
            shift = rotations.rotate(rotations.inverse(world.rotation), world.translation)
            point = [a + b for a, b in zip(point, shift, strict=True)]
        return self._position.measure(point, covariance, mount, world.rotation)
