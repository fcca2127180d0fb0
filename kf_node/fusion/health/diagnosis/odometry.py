"""An odometry's twist against its own pose."""

from __future__ import annotations

import cmath
import statistics
from collections import deque

from kf_node.fusion.health.diagnosis.ratio import Ratio, correction
from kf_node.fusion.health.diagnosis.totals import Totals
from kf_node.geometry import rotations
from kf_node.messages import Motion
from kf_node.sensors.twist import Twist

SPEED_UNITS = {3.6: "in km/h", 100.0: "in cm/s", 1000.0: "in mm/s"}
_USE_POSE = "Use its pose instead: `type: odometry`, `fuse: [px, py, yaw]`, `mode: differential`."
_SHORTEST_STEP, _FAR = 0.02, 0.5  # m
_EMPTY = 0.02  # of the pose's step
_FEWEST, _MOST = 4, 20  # steps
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

    def sample(self) -> None:
        """Compare the step since the last sample."""
        message, step = self._totals.message, self._totals.step
        if not (isinstance(message, Motion) and message.pose and message.twist):
            return
        rotation, place = rotations.normalised(message.pose[3:]), complex(*message.pose[:2])
        if rotation is None or not cmath.isfinite(place):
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

    def finding(self) -> str:
        """Return what is wrong with the twist."""
        ratio, scale = self._length.value, self._sensor.velocity_scale
        if ratio == 0 and abs(self._unexplained) > _FAR:
            return f"its twist stays zero while its pose moves. {_USE_POSE}"
        if ratio and not 0.5 < ratio < 2:
            unit, factor = correction(ratio, scale, SPEED_UNITS)
            return (
                f"its twist adds up to {ratio:.3g} m for each metre that its pose moves, so it is "
                f"{unit or 'in other units'}. If the pose is right, set `velocity_scale: {factor}`."
            )
        if share := _majority(self._along_parent):
            return (
                f"its twist lies along the axes of the parent frame, not of child_frame_id, in "
                f"{share} that can tell. Set `velocity_axes: parent`."
            )
        if share := _majority(self._forwards):
            return (
                f"its twist has the opposite sign to its pose's motion in {share}. "
                f"Set `velocity_scale: {correction(-1, scale, {})[1]}`."
            )
        if share := _majority(self._backwards):
            return f"its twist is unsigned: it says forwards in {share} backwards. {_USE_POSE}"
        if share := _majority(self._sideways):
            return f"its vy has the opposite sign in {share}. Set `velocity_scale: [1, -1, 1]`."
        return ""


def _majority(votes: deque[bool]) -> str:
    is_clear = sum(votes) >= _FEWEST and statistics.fmean(votes) > 0.7
    return f"{sum(votes)} of {len(votes)} steps" * is_clear
