"""From traces to a plan: the model, and what each topic gives it."""

from __future__ import annotations

import math

import numpy as np

from kf_node.errors import UserError
from kf_node.geometry.frames import Frames
from kf_node.messages import Fix
from kf_node.offline.bags import Bag
from kf_node.offline.initialise import entries, evidence, placing
from kf_node.offline.initialise.plan import Entry, Line, Plan
from kf_node.offline.initialise.roles import Cast, cast_roles, is_estimate, is_motion_capture
from kf_node.offline.initialise.text import printable
from kf_node.offline.initialise.traces import Trace
from kf_node.state import ORIENTATION, POSITION, TURN

_RATES = (10.0, 20.0, 30.0, 50.0)
_INERTIAL_RATE = 100.0
_SLOWEST_STRAPDOWN = 40.0  # Hz
_BRISK = 1.0  # (m/s)^2/s; gentler motion than this is within the model's default
_FAST = 25.0  # m/s; so is any slower start
_SPARSE_COMMANDS = 0.25  # s; at longer periods the default timeout would cut commands short
_MOST_LISTED = 40


def choose(bag: Bag, traces: list[Trace], frames: Frames) -> Plan:
    """Return the plan for a bag, or raise a UserError that lists what the bag holds."""
    cast = cast_roles(bag, traces, frames)
    plan = Plan(ranges=cast.ranges, left_out=cast.left_out, warnings=list(bag.notes))
    if cast.wheels or cast.position or cast.imu or cast.command:
        cast.dismiss("number", "a bare number of unknown meaning")
        _plan_robot(plan, cast, frames)
    elif cast.number:
        _plan_number(plan, cast.number)
    if not plan.entries:
        raise UserError(_nothing_usable(bag, plan))
    placing.settle_clocks(plan)
    plan.settings = {"rate": _rate(plan), **plan.settings}
    return plan


def _plan_robot(plan: Plan, cast: Cast, frames: Frames) -> None:
    base = placing.base_frame(cast, frames)
    entries.doubt_speed(plan, cast)
    model, why = _model(cast)
    plan.model["type"] = Line(model, why)
    if cast.wheels:
        cast.dismiss("command", f"{cast.wheels.topic} measures what it only asks for")
    elif model != "planar":
        cast.dismiss("command", f"the {model} model does without commands")
    if model == "constant_velocity":
        cast.dismiss("imu", "it has no gyro")
    entries.add_sensors(plan, cast, model, placing.Rig(base, frames))
    if cast.command:
        plan.control = _control(cast.command)
    if cast.position and model == "constant_velocity":
        _fit_motion(plan, cast.position)
    placing.settle_frames(plan, cast, base, frames)
    if cast.position and isinstance(fix := cast.position.first, Fix):
        datum = (fix.latitude, fix.longitude, fix.altitude if math.isfinite(fix.altitude) else 0.0)
        why = "first fix; set it for a lasting origin"
        plan.settings["datum"] = Line(datum, why, suggested=True)
    plan.warnings += _cautions(cast)


def _model(cast: Cast) -> tuple[str, str]:
    wheels, imu, position = cast.wheels, cast.imu, cast.position
    witness = wheels if wheels and (wheels.live(("vx", "vz")) or not position) else position
    flies = bool(witness and evidence.leaves_the_ground(witness))
    has_height = position and position.measured(POSITION) == POSITION
    is_strapdown = (
        imu
        and imu.rate >= _SLOWEST_STRAPDOWN
        and imu.live(TURN) == TURN
        and evidence.feels_gravity(imu)
    )
    if flies and is_strapdown:
        return "inertial", "it leaves the ground, and has a fast gyro and accelerometer"
    if flies and (wheels or imu or (position and position.live(ORIENTATION) == ORIENTATION)):
        return "spatial", "it leaves the ground"
    if not flies and (wheels or cast.command):
        return "planar", "it drives on the ground"
    if is_strapdown and has_height:
        return "inertial", "a fast gyro and accelerometer, and no wheels to say how it moves"
    if imu and not position and imu.live(ORIENTATION[:2]):
        return "spatial", "only its attitude is measured"
    if imu and (imu.live(("wz",)) or not position):
        return "planar", "it keeps its height"
    return "constant_velocity", "only its place is measured"


def _fit_motion(plan: Plan, position: Trace) -> None:
    """With no sensor of motion, the model alone must allow for all of it."""
    density = max(evidence.wander(position, name, 2) for name in POSITION[:2])
    if density > _BRISK:
        plan.model["acceleration_noise"] = Line(density, "from how briskly it moves")
    if (speed := evidence.starting_speed(position)) > _FAST:
        why = f"it starts at {speed:.0f} m/s"
        plan.model |= {f"P0.{name}": Line(speed**2, why) for name in ("vx", "vy")}


def _control(command: Trace) -> Entry:
    entry = Entry(command, "twist", why="nothing measures speed, so the commands stand in")
    period = float(np.median(np.diff(command.times))) * len(command.times) / command.count
    if period > _SPARSE_COMMANDS:
        entry.extras["timeout"] = Line(3 * period, f"commands come {period:.2g} s apart")
    return entry


def _cautions(cast: Cast) -> list[str]:
    found = [
        f"{trace.topic} looks like a filter's output, and is fused only for want of raw sensors. "
        "Record those, and never let kf_node read its own output."
        for trace in (cast.wheels, cast.position)
        if trace and is_estimate(trace)
    ]
    if cast.position and is_motion_capture(cast.position):
        found.append(f"{cast.position.topic} is fused. If it is your ground truth, take it out.")
    if not (cast.wheels or cast.position):
        left = "follows the commands alone" if cast.command else "stays at the origin"
        found.append(f"Nothing measures position or speed, so the position {left}.")
    if cast.ranges:
        found.append(
            f"No bag says what {', '.join(cast.ranges)} measure the distance to. For each that "
            "is a fixed beacon, fill in its place in the config and remove the # marks."
        )
    return found


def _plan_number(plan: Plan, trace: Trace) -> None:
    noise = max(evidence.scatter(trace, "px") or float(np.nanvar(trace.column("px"))), 1e-12)
    plan.model = {
        "type": Line("linear", "one number that drifts at random"),
        "states": Line(("value",)),
        "A": Line(0.0),
        "Q": Line(max(evidence.wander(trace, "px", 1), 1e-12), "variance gained per second"),
    }
    extras = {"variance": Line(noise, "from its scatter")}
    plan.sensors["meter"] = Entry(trace, "vector", ("value",), extras=extras)


def _rate(plan: Plan) -> Line:
    fastest = max(entry.trace.rate for entry in plan.entries)
    rates = (*_RATES, _INERTIAL_RATE) if plan.model["type"].value == "inertial" else _RATES
    rate = next((rate for rate in rates if rate >= 1.9 * fastest), rates[-1])
    return Line(rate, f"Hz; the fastest input comes at {fastest:.3g}")


def _nothing_usable(bag: Bag, plan: Plan) -> str:
    reasons = plan.left_out | dict.fromkeys(plan.ranges, "needs a `range` sensor with its `beacon`")
    topics = sorted(bag.topics.values(), key=lambda topic: topic.name not in reasons)
    lines = [
        f"  {topic.name}  {topic.message_type}, {topic.count} messages"
        + (f": {reasons[topic.name]}" if topic.name in reasons else "")
        for topic in topics[:_MOST_LISTED]
    ]
    if len(topics) > _MOST_LISTED:
        lines.append(f"  and {len(topics) - _MOST_LISTED} more")
    opening = f"{bag.path} has nothing to fuse. It holds{':' if lines else ' no topics.'}"
    mend = "Record an Odometry, Imu, NavSatFix, pose, point or twist topic."
    return "\n".join(map(printable, [opening, *lines, *bag.notes, mend]))
