"""An odometry's twist against its own pose."""

from __future__ import annotations

import cmath
import statistics
from collections import deque

from kf_node.fusion.health.diagnosis.fault import Fault, correctable
from kf_node.fusion.health.diagnosis.ratio import Ratio, correction
from kf_node.fusion.health.diagnosis.totals import Totals
from kf_node.geometry import rotations
from kf_node.messages import Motion
from kf_node.sensors.part import per_axis
from kf_node.sensors.source import LARGEST_VALUE
from kf_node.sensors.twist import Twist
from kf_node.state import SECOND

SPEED_UNITS = {3.6: "in km/h", 100.0: "in cm/s", 1000.0: "in mm/s"}
LENGTH_UNITS = {100.0: "in cm", 1000.0: "in mm"}
_SHORTEST_STEP, _FAR = 0.02, 0.5  # m
_EMPTY = 0.02  # of the pose's step
_FEWEST, _MOST = 4, 20  # steps
_TURN_STEP, _TURN_TIME = 0.2, 10 * SECOND  # rad; any slower could be drift
_SHORT = 0.2  # of the yaw's turn
_NEAR = 0.35  # of a step's length


class TwistCheck:
    """Each step of the pose, turned into the body's axes, should be the twist's integral."""

    def __init__(self, totals: Totals, sensor: Twist) -> None:
        self._totals, self._sensor = totals, sensor
        self._before: tuple[complex, float] | None = None
        self._length = Ratio()
        self._unexplained = 0j  # how far the pose has got with an empty twist; flicker gets nowhere
        # Of the steps that can tell, whether each fits the fault and not a sound twist.
        self._along_parent: deque[bool] = deque(maxlen=_MOST)
        self._backwards: deque[bool] = deque(maxlen=_MOST)  # its twist says forwards
        self._forwards: deque[bool] = deque(maxlen=_MOST)  # and the reverse
        self._sideways: deque[bool] = deque(maxlen=_MOST)
        self._unturned: deque[bool] = deque(maxlen=_MOST)
        self._turn_start: tuple[int, float, float] | None = None  # a time, yaw and added-up rate

    def sample(self, now: int) -> None:
        """Compare the motion since the last sample."""
        self._compare_step()
        self._compare_turn(now)

    def _compare_turn(self, now: int) -> None:
        yaw, turned = self._totals.yaw, self._totals.turned
        if yaw is None or turned is None or "wz" not in self._sensor.fused:
            return
        if self._turn_start:
            since, first_yaw, first_turned = self._turn_start
            if abs(yaw - first_yaw) >= _TURN_STEP:
                self._unturned.append(abs((turned - first_turned) / (yaw - first_yaw)) < _SHORT)
            elif 0 <= now - since < _TURN_TIME:
                return
        self._turn_start = now, yaw, turned

    def _compare_step(self) -> None:
        message, step = self._totals.message, self._totals.step
        if not (isinstance(message, Motion) and message.pose and message.twist):
            return
        rotation, place = rotations.normalised(message.pose[3:]), complex(*message.pose[:2])
        if rotation is None or not abs(place.real) + abs(place.imag) < LARGEST_VALUE:
            return
        before, self._before = self._before, (place, rotations.to_euler(rotation)[2])
        if before is None or abs(way := place - before[0]) < _SHORTEST_STEP:
            return
        facing = cmath.rect(1, before[1] + rotations.wrap(self._before[1] - before[1]) / 2)
        is_empty = abs(step / way) < _EMPTY
        self._length.add(0.0 if is_empty else abs(step / way))
        self._unexplained = self._unexplained + way if is_empty else 0j
        if self._sensor.velocity_axes == "parent" or not 0.5 < abs(step / way) < 2:
            return
        body, near = way / facing, _NEAR * abs(way)
        if abs(way - body) > 2 * near:
            self._along_parent.append(abs(step - way) < near)
        if abs(body.real) > 2 * near:
            votes = self._forwards if body.real > 0 else self._backwards
            votes.append(abs(step.real + body.real) < near)
        if abs(body.imag) > near:
            self._sideways.append(abs(step - body.conjugate()) < near)

    def finding(self) -> Fault | None:
        """Return what is wrong with the twist."""
        ratio, scale = self._length.value, self._sensor.velocity_scale
        if ratio == 0 and abs(self._unexplained) > _FAR:
            return self._use_pose("its twist stays zero while its pose moves")
        if ratio and not 0.5 < ratio < 2:
            unit, factor = correction(ratio, scale, SPEED_UNITS)
            evidence = (
                f"its twist adds up to {ratio:.3g} m for each metre that its pose moves, so it is "
                f"{unit or 'in other units'}"
            )
            fault = correctable(evidence, "If the pose is right, set", velocity_scale=factor)
            is_pose_in_doubt = correction(1 / ratio, scale, LENGTH_UNITS)[0]
            return fault._replace(settings={}) if is_pose_in_doubt else fault
        if share := _majority(self._along_parent):
            evidence = (
                "its twist lies along the axes of the parent frame, not of child_frame_id, in "
                f"{share} that can tell"
            )
            return correctable(evidence, velocity_axes="parent")
        if share := _majority(self._forwards):
            evidence = f"its twist has the opposite sign to its pose's motion in {share}"
            return correctable(evidence, velocity_scale=correction(-1, scale, {})[1])
        if share := _majority(self._backwards):
            return self._use_pose(f"its twist is unsigned: it says forwards in {share} backwards")
        if share := _majority(self._sideways):
            x, y, z = per_axis(scale)
            evidence = f"its vy has the opposite sign in {share}"
            return correctable(evidence, velocity_scale=(x, -y, z))
        if share := _majority(self._unturned):
            evidence = f"its turn rate adds up to under {_SHORT:.0%} of its pose's turn in {share}"
            fuse = (*(name for name in self._sensor.fused if name not in ("wz", "yaw")), "yaw")
            lead = "Use its yaw instead:"
            return correctable(evidence, lead, type="odometry", fuse=fuse, mode="differential")
        return None

    def _use_pose(self, evidence: str) -> Fault:
        fuse = ("px", "py", "pz", "yaw") if "vz" in self._sensor.fused else ("px", "py", "yaw")
        lead = "Use its pose instead:"
        return correctable(evidence, lead, type="odometry", fuse=fuse, mode="differential")


def _majority(votes: deque[bool]) -> str:
    is_clear = sum(votes) >= _FEWEST and statistics.fmean(votes) > 0.7
    return f"{sum(votes)} of {len(votes)} steps" * is_clear
