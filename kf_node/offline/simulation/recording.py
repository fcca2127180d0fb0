"""A trajectory and some sensors, recorded as a scenario."""

import zlib
from collections.abc import Sequence

import numpy as np

from kf_node.messages import Motion, Transform
from kf_node.offline.simulation.geometry import Array, from_angles, rows, to_angles, to_quaternions
from kf_node.offline.simulation.scenario import (
    BASE_FRAME,
    START,
    TRUTH_TOPIC,
    WORLD_FRAME,
    Message,
    Scenario,
    Truth,
    stream,
    to_stamps,
)
from kf_node.offline.simulation.sensors import Sensor
from kf_node.offline.simulation.trajectory import Trajectory

_POSE = ("px", "py", "pz", "qx", "qy", "qz", "qw")
_TWIST = ("vx", "vy", "vz", "wx", "wy", "wz")
_OTHERS = ("roll", "pitch", "yaw", "ax", "ay", "az")


def record(
    trajectory: Trajectory, sensors: Sequence[Sensor], seed: int, truth_rate: float = 50.0
) -> Scenario:
    """The sensors' topics, their mounts on /tf_static, and /truth."""
    truth = _truth(trajectory, trajectory.times(truth_rate))
    readings = [_readings(trajectory, sensor, seed) for sensor in sensors]
    return Scenario.merged(truth, _mounts(sensors), *readings, truth_messages(truth))


def truth_messages(truth: Truth) -> list[Message]:
    """The truth as Odometry. States that it lacks are those of a body at rest, unrotated."""
    zero = np.zeros(len(truth.stamps))
    states = {"qw": zero + 1.0} | truth.states
    poses, twists = (rows(*(states.get(name, zero) for name in part)) for part in (_POSE, _TWIST))
    stamps, exact = truth.stamps.tolist(), (0.0,) * 36
    records = [
        Motion(stamp, WORLD_FRAME, BASE_FRAME, pose, exact, twist, exact)
        for stamp, pose, twist in zip(stamps, poses, twists, strict=True)
    ]
    return stream(TRUTH_TOPIC, "nav_msgs/msg/Odometry", stamps, records)


def _truth(trajectory: Trajectory, times: Array) -> Truth:
    motion = trajectory.at(times)
    pose = motion.position, to_quaternions(motion.rotation)
    twist = motion.velocity, motion.angular_velocity
    columns = np.hstack([*pose, *twist, to_angles(motion.rotation), motion.acceleration]).T
    states = dict(zip(_POSE + _TWIST + _OTHERS, columns, strict=True))
    return Truth(np.array(to_stamps(times)), states)


def _readings(trajectory: Trajectory, sensor: Sensor, seed: int) -> list[Message]:
    # Each topic draws its own noise, so that changing one sensor leaves the others as they were.
    random = np.random.default_rng([seed, zlib.crc32(sensor.topic.encode())])
    times = trajectory.times(sensor.rate)
    stamps = to_stamps(times)
    records = sensor.read(stamps, trajectory.at(times).mounted(sensor.mount), random)
    return stream(sensor.topic, sensor.message_type, stamps, records)


def _mounts(sensors: Sequence[Sensor]) -> list[Message]:
    transforms = [
        Transform(
            START,
            BASE_FRAME,
            sensor.frame,
            tuple(map(float, sensor.mount.xyz)),
            tuple(to_quaternions(from_angles(sensor.mount.rpy)).tolist()),
        )
        for sensor in sensors
        if sensor.frame != BASE_FRAME
    ]
    message = Message(START, "/tf_static", "tf2_msgs/msg/TFMessage", transforms)
    return [message] if transforms else []
