"""A velocity and a turn rate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from kf_node.geometry.pose import ORIGIN, Pose
from kf_node.geometry.rotations import IDENTITY
from kf_node.messages import Motion
from kf_node.models import Model
from kf_node.parameters import Names, parameter
from kf_node.sensors import movement
from kf_node.sensors.mounted import Mounted
from kf_node.sensors.observation import ErrorState, Measurement, Observation, Sequel
from kf_node.sensors.part import Part, blocks
from kf_node.sensors.site import Site
from kf_node.sensors.source import TWIST_MESSAGES
from kf_node.state import TURN, TWIST, VELOCITY, Layout

_TWIST_VARIANCE = 0.05**2
_VEER_VARIANCE = 0.01**2  # (rad/m)^2: wheels 0.4 m apart whose radii differ by 0.4%
_SCALE_TIME = 3600.0


@dataclass(kw_only=True)
class Twist(Mounted):
    """Reads a twist in the sensor's frame, or in the world's if its header says so."""

    messages = (*TWIST_MESSAGES, "nav_msgs/msg/Odometry")
    informs = TWIST

    scale_variance: float = parameter(
        0.1**2,
        "How far its turn rate's scale may be from a gyro's. 0: do not learn it.",
        at_least=0,
    )

    def default_fuse(self, model: Model) -> Names:
        """Leave out roll and pitch rates, which wheels report as zero even on a ramp."""
        return VELOCITY if model.is_inertial else (*VELOCITY, "wz")

    def error_states(self) -> list[ErrorState]:
        """Learn errors of turning against a gyro. The model learns scales against the world."""
        if not self.scale_variance:
            return []
        states = []
        if self.model.survey.has_gyro and {*TURN} & {*self.fused}:
            states.append(ErrorState("turn_scale_error", self.scale_variance, _SCALE_TIME))
        if self.model.survey.has_gyro and {"vx", "wz"} <= {*self.fused} & {*self.model.states}:
            states.append(ErrorState("veer", _VEER_VARIANCE, _SCALE_TIME))
        return states

    def connect(self, layout: Layout, site: Site, say: Callable[[str], None]) -> None:
        """Prepare the two parts."""
        super().connect(layout, site, say)
        self._turn = Part(self, "turn rate", _TWIST_VARIANCE, self._observe_turn)
        self._velocity = Part(self, "velocity", _TWIST_VARIANCE, self._observe_velocity)
        self._world_velocity = Part(self, "velocity", _TWIST_VARIANCE, self._observe_in_world)

    def _observe_turn(self, names: Names, mount: Pose) -> Observation:
        scale, veer = self.error_index("turn_scale_error"), self.error_index("veer")
        return movement.turn_rate(self.model, self.layout, names, scale=scale, veer=veer)

    def _observe_velocity(self, names: Names, mount: Pose) -> Observation:
        return movement.velocity(self.model, self.layout, names, mount.translation, False)

    def _observe_in_world(self, names: Names, mount: Pose) -> Observation:
        return movement.velocity(self.model, self.layout, names, mount.translation, True)

    def read(self, message: Motion, stamp: int) -> list[Measurement] | Sequel:
        """Return the twist."""
        return self._measure_twist(message, stamp)

    def _measure_twist(self, message: Motion, stamp: int) -> list[Measurement]:
        twist, (linear, angular) = message.twist or (), blocks(message.twist_covariance)
        frame = message.frame if message.pose is None else message.child_frame
        if frame == self.site.world_frame and not self.frame and message.pose is None:
            velocity, mount, turn = self._world_velocity, self._mount or ORIGIN, IDENTITY
        else:
            mount = self.mount_of(frame, stamp)
            velocity, turn = self._velocity, mount.rotation
        found = []
        if self._turn.is_fused:
            found += self._turn.measure(twist[3:], angular, mount, turn)
        if velocity.is_fused:
            found += velocity.measure(twist[:3], linear, mount, turn)
        return found
