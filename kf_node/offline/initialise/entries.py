"""Picks the components to fuse from each topic, and follows the right part where they disagree."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from kf_node.geometry import rotations
from kf_node.geometry.rotations import IDENTITY, Quaternion
from kf_node.offline.initialise import evidence
from kf_node.offline.initialise.noise import settle_variance
from kf_node.offline.initialise.placing import Rig
from kf_node.offline.initialise.plan import Entry, Line, Plan
from kf_node.offline.initialise.roles import ODOMETRY, Cast
from kf_node.offline.initialise.traces import FIX, Trace
from kf_node.parameters import Names
from kf_node.sensors.source import TWIST_MESSAGES
from kf_node.state import ACCELERATION, ORIENTATION, POSE, POSITION, TURN, VELOCITY

_FLAT = ("px", "py", "yaw", "vx", "vy", "wz")
_SLACK = 0.5  # m that two accounts of one journey may differ by, beyond any ratio
_COMPASS_TOLERANCE = 0.35  # rad; a declination, or a poor calibration, is within this


def doubt_speed(plan: Plan, cast: Cast) -> None:
    """Warn if the wheels and the position disagree on distance. Drop the wheels if wildly so."""
    wheels, position = cast.wheels, cast.position
    if not (wheels and position and wheels.measured(("vx",))) or _outruns_its_twist(wheels):
        return
    if not wheels.live(VELOCITY):
        span = math.hypot(*(np.nanstd(position.column(name)) for name in POSITION[:2]))
        if span > _SLACK + 10 * evidence.deviation(position, "px"):
            plan.warnings.append(f"{wheels.topic} shows no motion while {position.topic} does.")
            cast.dismiss("wheels", f"contradicts {position.topic}")
        return
    gyro = cast.imu if cast.imu and cast.imu.live(TURN) else wheels
    ratio = evidence.distance_ratio(wheels, position, gyro)
    # With nothing to show the bends, a short way in a straight line proves nothing.
    if ratio is None or _is_near_one(ratio, 1.5) or (ratio < 1 and not gyro.measured(TURN)):
        return
    finding = f"{position.topic} goes {ratio:.2f} m for each metre that {wheels.topic} does"
    plan.warnings.append(f"{finding}. Check the units and the wheel radius.")
    if not _is_near_one(ratio, 2.5):
        cast.dismiss("wheels", f"contradicts {position.topic}")


def add_sensors(plan: Plan, cast: Cast, model: str, rig: Rig) -> None:
    """Give the plan its sensors."""
    if cast.wheels:
        is_alone = not (cast.position or cast.imu or cast.attitude or cast.ranges or cast.unplaced)
        is_alone &= not cast.height
        plan.sensors["wheels" if model == "planar" else "odometry"] = _wheels(
            plan, cast.wheels, model, is_alone
        )
    if cast.imu:
        plan.sensors["imu"] = Entry(cast.imu, "imu")
        mount = rig.place_imu(plan, plan.sensors["imu"], cast.wheels)
        _fuse_imu(plan, cast.position, model, mount)
        if wheels := plan.sensors.get("wheels"):
            _compare_turns(plan, wheels, plan.sensors["imu"], mount)
    if cast.position:
        entry = _position(cast.position, model)
        plan.sensors["gps" if entry.type == "gnss" else "position"] = entry
    if cast.velocity:
        fuse = cast.velocity.measured(VELOCITY[: len(plan.sensors["gps"].fuse)])
        plan.sensors["gps_velocity"] = Entry(cast.velocity, "twist", fuse, "along the world's axes")
        rig.place_at_antenna(plan.sensors["gps_velocity"], plan.sensors["gps"].trace)
    if cast.height:
        _add_height(plan, cast.height, cast.position, model)
    if cast.attitude:
        fuse = _angles(cast.attitude, cast.position, model)
        plan.sensors["attitude"] = Entry(cast.attitude, "pose", fuse, "it measures no position")
    for name, entry in list(plan.sensors.items()):
        if entry.fuse:
            rig.place(plan, entry)
            settle_variance(plan, entry)
        else:
            plan.left_out[entry.trace.topic] = "nothing in it can be used"
            del plan.sensors[name]


def _add_height(plan: Plan, trace: Trace, position: Trace | None, model: str) -> None:
    kind = "point" if "Point" in trace.message_type else "pose"
    fuse = ("pz", *_angles(trace, position, model))
    plan.sensors["height"] = Entry(trace, kind, fuse, "it measures no x or y")
    for entry in plan.sensors.values():
        is_apart = entry.trace is position and (
            entry.type == "gnss" or position.frame != trace.frame
        )
        if is_apart and "pz" in entry.fuse:
            entry.fuse = tuple(name for name in entry.fuse if name != "pz")
            entry.why = f"its height may start from another level than {trace.topic}"


def _angles(trace: Trace, position: Trace | None, model: str) -> Names:
    """Return the angles of a pose with no place. Its yaw must share the position's north."""
    angles = trace.live(ORIENTATION if model in ("spatial", "inertial") else ("yaw",))
    if "yaw" in angles and position and position.frame != trace.frame:
        error = evidence.compass_error(trace, IDENTITY, position)
        if error is None or error > _COMPASS_TOLERANCE:
            return angles[:-1]
    return angles


def _is_near_one(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _within(model: str, names: Names) -> Names:
    return tuple(name for name in names if name in _FLAT or model != "planar")


def _position(trace: Trace, model: str) -> Entry:
    is_flat = model == "planar" or (
        model == "constant_velocity" and not evidence.leaves_the_ground(trace)
    )
    fuse = trace.measured(POSITION[:2] if is_flat else POSITION)
    if trace.message_type == FIX:
        return Entry(trace, "gnss", fuse)
    angles = trace.live(ORIENTATION if model in ("spatial", "inertial") else ("yaw",))
    why = "" if angles or "Point" in trace.message_type else "it measures no orientation"
    return Entry(trace, "point" if "Point" in trace.message_type else "pose", fuse + angles, why)


def _outruns_its_twist(trace: Trace) -> bool:
    return bool(trace.travel > 1.5 * evidence.driven(trace)[-1] + _SLACK)


def _wheels(plan: Plan, trace: Trace, model: str, is_alone: bool) -> Entry:
    """Take the twist, since the pose is that added up, except where the twist is at fault."""
    is_twist = trace.message_type in TWIST_MESSAGES
    kind = "odometry" if trace.message_type == ODOMETRY else "twist" if is_twist else "pose"
    angles = ORIENTATION[2:] if model == "planar" else ORIENTATION
    linear, angular = trace.measured(VELOCITY), trace.measured(("wz",)) + trace.live(TURN[:2])
    if not linear or _has_false_speed(plan, trace):
        linear = POSITION if trace.live(POSITION) or trace.travel else ()
    if not angular or _has_false_turn(plan, trace):
        angular = angles if trace.turned.any() else ()
    if "px" in linear and is_alone and trace.turned.any():
        angular = angles  # a position in its frame needs the heading in that frame
    fuse = _within(model, linear + angular)
    entry = Entry(trace, kind, fuse)
    if {*fuse}.isdisjoint(POSE):
        entry.why = "its pose only adds these up" if trace.travel else ""
    elif not is_alone:
        entry.extras["mode"] = Line("differential", "its pose drifts, so only changes count")
    return entry


def _has_false_speed(plan: Plan, trace: Trace) -> bool:
    driven = float(evidence.driven(trace)[-1])
    finding = (
        f"{trace.topic} contradicts itself: its pose moves {trace.path:.2f} m while its twist "
        f"adds up to {driven:.2f} m."
    )
    if _outruns_its_twist(trace):
        plan.warnings.append(f"{finding} The pose makes steady headway, so it is followed.")
        return True
    if trace.path > 3 * driven + _SLACK:
        plan.warnings.append(
            f"{finding} The pose only jumps to and fro, as when two nodes publish on one topic, so "
            f"the twist's speed is followed. `ros2 topic info {trace.topic}` counts the publishers."
        )
    elif trace.path and driven > 1.5 * trace.path + _SLACK:
        plan.warnings.append(f"{finding} The twist is followed; check its units.")
    return False


def _own_turn(trace: Trace, mount: Quaternion = IDENTITY) -> float | None:
    """Return what its turn rate adds up to for each radian that its own orientation turns."""
    return evidence.turn_ratio(trace.times, trace.turned, trace.times, evidence.spun(trace, mount))


def _has_false_turn(plan: Plan, trace: Trace) -> bool:
    ratio = _own_turn(trace)
    if ratio is None or _is_near_one(ratio, 1.5):
        return False
    plan.warnings.append(
        f"{trace.topic} contradicts itself: its turn rate adds up to {ratio:.2f} rad for each "
        "radian that its pose turns. The pose's yaw is followed."
    )
    return True


def _fuse_imu(plan: Plan, position: Trace | None, model: str, mount: Quaternion) -> None:
    entry = plan.sensors["imu"]
    if evidence.is_north_east_down(entry.trace, mount):
        entry.trace = replace(entry.trace, turned=-entry.trace.turned, is_ned=True)
    imu = entry.trace
    gyro = TURN if imu.live(TURN) else ()
    own = _own_turn(imu, mount)
    if gyro and model == "planar" and own is not None and not _is_near_one(own, 3):
        plan.warnings.append(
            f"{imu.topic} contradicts itself: its gyro adds up to {own:.2f} rad for each radian "
            "that its orientation turns. The orientation is followed; check the gyro's units."
        )
        gyro = ()
    if model == "inertial":
        entry.fuse = TURN + ACCELERATION
        return
    angles = evidence.tilt(imu)
    if imu.live(("yaw",)):
        is_compass, entry.why = _judge_yaw(imu, position, mount)
        if is_compass or not gyro:
            angles += ("yaw",)
        if not (is_compass or gyro):
            entry.why = ""
            entry.extras["mode"] = Line("differential", "its yaw stands in for a gyro")
    entry.fuse = _within(model, angles + gyro)
    if not {*entry.fuse}.isdisjoint(ORIENTATION):
        up = evidence.up(imu)
        if imu.is_ned:
            entry.extras["reference"] = Line("ned", "its orientation is from north-east-down")
        elif up is not None and rotations.rotate(mount, up.tolist())[2] < 0:
            entry.extras["reference"] = Line("enu", "whatever its accelerometer suggests")


def _judge_yaw(imu: Trace, position: Trace | None, mount: Quaternion) -> tuple[bool, str]:
    if evidence.is_gyro_added_up(imu, mount):
        return False, "no yaw: it is only the gyro, added up"
    error = evidence.compass_error(imu, mount, position) if position else None
    if position is None or error is None:
        return False, "no yaw: nothing here shows that it is a compass"
    if error < _COMPASS_TOLERANCE:
        return True, f"its yaw is a compass: it matches the course of {position.topic}"
    return False, f"no yaw: it is {math.degrees(error):.0f} degrees off the course"


def _compare_turns(plan: Plan, wheels: Entry, imu: Entry, mount: Quaternion) -> None:
    """Wheels slip in turns, so the gyro wins, unless its sign or units are in doubt."""
    odometer, gyro = wheels.trace, imu.trace
    without_turn = tuple(name for name in wheels.fuse if name not in ("wz", "yaw"))
    if "wz" not in imu.fuse or without_turn == wheels.fuse:
        return
    turn = odometer.turned if "yaw" in wheels.fuse else evidence.spun(odometer)
    if not turn.any() and odometer.live(VELOCITY):  # it drives but never turns: a filler
        wheels.fuse = without_turn
        return
    ratio = evidence.turn_ratio(odometer.times, turn, gyro.times, evidence.spun(gyro, mount))
    if ratio is None or _is_near_one(ratio, 1.25):
        return
    finding = f"{gyro.topic} turns {ratio:.2f} rad for each radian that {odometer.topic} does."
    has_units = _is_near_one(abs(ratio), 4) or _is_near_one(_own_turn(gyro, mount) or 0.0, 1.25)
    if has_units and (ratio > 0 or evidence.up(gyro) is not None):
        cause = "as when wheels skid" if ratio > 0 else "and left and right may be swapped"
        plan.warnings.append(f"{finding} The gyro is followed, {cause}.")
        wheels.fuse = without_turn
    else:
        plan.warnings.append(f"{finding} The wheels are followed; check the IMU's units and mount.")
        imu.fuse = tuple(name for name in imu.fuse if name != "wz")
