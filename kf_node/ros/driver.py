"""The node's one loop. It drives the estimator from topics, as replay drives it from a bag."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from operator import itemgetter

from rclpy.parameter import Parameter

from kf_node.config.building import type_name
from kf_node.config.loading import Loaded
from kf_node.fusion.estimator import Estimator
from kf_node.fusion.status import WARN
from kf_node.ros.clock import Clock, Timer
from kf_node.ros.diagnostics import Diagnostics
from kf_node.ros.inputs import Inputs, deserialize
from kf_node.ros.internals import executor_for
from kf_node.ros.lifecycle import ACTIVE, INACTIVE, ManagedNode
from kf_node.ros.operation import Operation
from kf_node.ros.outputs import Outputs
from kf_node.ros.parameters import Parameters
from kf_node.ros.transforms import Transforms
from kf_node.state import SECOND

_CHORE_PERIOD = SECOND // 10  # the longest that a service, a pose or a new publisher waits
_arrival = itemgetter(0)


class Driver:
    """Everything happens on one thread, so the estimator needs no lock."""

    def __init__(self, node: ManagedNode, config: Loaded) -> None:
        settings, given = config.settings, config.parameters
        self._node, self._settings = node, settings
        if str(given.get("use_sim_time")).lower() == "true":  # ROS has not seen `config_file`
            node.set_parameters([Parameter("use_sim_time", value=True)])
        self._estimator = estimator = Estimator(settings, deserialize)
        self._parameters = Parameters(node, estimator, given)
        self._executor = executor = executor_for(node)
        self._clock = Clock(node, executor, settings.rate, self._tick)
        self._transforms = Transforms(node, executor, estimator)
        self._outputs = Outputs(node, executor, estimator, self._transforms)
        self._diagnostics = Diagnostics(node)
        self._operation = Operation(node, executor, estimator, self._clock)
        self._inputs = Inputs(node, executor, estimator, self._clock)
        if settings.publish_on_update:
            self._inputs.on_update = self._publish_update
        self._chores, self._reviews = Timer(_CHORE_PERIOD), Timer(SECOND)
        node.on_stage = self._follow_stage
        for note in config.notes:
            node.get_logger().info(note)

    def run(self, should_stop: Callable[[], bool]) -> None:
        """Work until told to stop."""
        settings = self._settings
        if settings.autostart:
            self._node.start()
        inputs = ", ".join(source.topic for source in settings.sources.values())
        self._node.get_logger().info(
            f"started a {type_name(settings.model)} filter in {settings.world_frame}, on {inputs}."
        )
        gc.freeze()  # a full collection of what start-up made would hold up an output
        while not should_stop():
            self._executor.wait(max(self._deadline() - time.monotonic_ns(), 0))
            self._deliver()
            if self._chores.is_due(time.monotonic_ns()):
                self._do_chores()

    def _deadline(self) -> int:
        if self._clock.is_simulated or self._settings.publish_on_update:
            return self._chores.deadline
        return min(self._chores.deadline, self._clock.timer.deadline)

    def _deliver(self) -> None:
        """Hand over everything that is waiting, in the order in which it came."""
        clock = self._clock
        # /clock is taken first, so that no reading sent before one of its messages is missed.
        times = clock.take()
        deliveries = self._inputs.take()
        self._transforms.take()
        deliveries += [(arrival, self._advance, data) for arrival, data in times]
        deliveries.sort(key=_arrival)
        for count, (arrival, receive, data) in enumerate(deliveries, 1):
            receive(data, arrival)
            if count % 16 == 0 and not clock.is_simulated:  # a backlog must not stop the output
                clock.tick_if_due()
        clock.tick_if_due()

    def _advance(self, data: bytes, arrival: int) -> None:
        self._clock.advance(data)
        self._inputs.release_early()

    def _tick(self) -> None:
        now = self._clock.now()
        if self._node.stage == ACTIVE and now is not None and not self._settings.publish_on_update:
            self._outputs.publish_present(now)

    def _publish_update(self, stamp: int) -> None:
        if self._node.stage == ACTIVE:
            self._outputs.publish_update(stamp, self._clock.now() or 0)

    def _do_chores(self) -> None:
        self._executor.serve()
        self._clock.follow_parameter()
        self._transforms.sample()
        self._operation.take_poses()
        self._inputs.follow_graph()
        if self._reviews.is_due(time.monotonic_ns()):
            self._review()

    def _review(self) -> None:
        now, status, stage = self._clock.now(), self._estimator.monitor.filter, self._node.stage
        self._clock.review(status, sets_rate=not self._settings.publish_on_update)
        self._inputs.review(now or 0)
        self._transforms.review(now or 0)
        status.retract("lifecycle")
        if stage != ACTIVE:
            text = f"the node is {stage}, so there is no output until its lifecycle is activated."
            status.say("lifecycle", text, WARN, now or 0)
        healths = self._estimator.health(now)
        is_reading = stage in (INACTIVE, ACTIVE)
        self._diagnostics.report(healths if is_reading else healths[:1], now or 0)

    def _follow_stage(self) -> None:
        if self._node.stage in (INACTIVE, ACTIVE):
            self._inputs.open()
        else:
            self._inputs.close()
            self._estimator.reset()
            self._estimator.resume()
