"""What an operator can do to the running filter: reset, pause, resume and set the pose."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger

from kf_node.fusion.estimator import Estimator
from kf_node.fusion.pose_requests import POSE_TOPICS, request_pose
from kf_node.ros.clock import Clock
from kf_node.ros.internals import Executor


class Operation:
    """Owns the services and the pose topics."""

    def __init__(self, node: Any, executor: Executor, estimator: Estimator, clock: Clock) -> None:
        self._node, self._estimator, self._clock = node, estimator, clock
        self._offer("~/reset", estimator.reset, "reset: starting again from the next readings.")
        self._offer("~/pause", self._pause, "paused: readings are ignored until ~/resume.")
        self._offer("~/resume", estimator.resume, "resumed.")
        # Reliable, because a pose is sent once.
        qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.RELIABLE)
        topics = {node.resolve_topic_name(name): name for name in POSE_TOPICS}
        self._inlets = {
            name: executor.subscribe(PoseWithCovarianceStamped, name, qos, wakes=False)
            for name in (topics.values() if estimator.filter.view.has_pose else ())
        }

    def _offer(self, name: str, action: Callable[[], None], outcome: str) -> None:
        def answer(request: Any, response: Any) -> Any:
            action()
            self._node.get_logger().info(outcome)
            response.success, response.message = True, outcome
            return response

        self._node.create_service(Trigger, name, answer)

    def _pause(self) -> None:
        self._estimator.pause(self._clock.now() or 0)

    def take_poses(self) -> None:
        """Obey the poses that are waiting. They go on waiting until there is a time."""
        now = self._clock.now()
        if now is None:
            return
        for topic, inlet in self._inlets.items():
            for _, data in inlet.take():
                if outcome := request_pose(self._estimator, topic, data, now):
                    self._node.get_logger().info(outcome)
