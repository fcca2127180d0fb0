"""Scenarios for linear models."""

import numpy as np

from kf_node.messages import Motion, Numbers
from kf_node.offline.simulation.geometry import rows
from kf_node.offline.simulation.recording import record, truth_messages
from kf_node.offline.simulation.scenario import (
    TRUTH_TOPIC,
    WORLD_FRAME,
    Scenario,
    Truth,
    stream,
    to_stamps,
)
from kf_node.offline.simulation.sensors import PoseSensor
from kf_node.offline.simulation.trajectory import Trajectory, knots, wave

_STEP = 0.1  # seconds


def voltmeter(
    seed: int = 0, *, duration: float = 10.0, voltage: float = 1.25, noise: float = 1.0
) -> Scenario:
    """A constant voltage, read ten times a second on /voltage."""
    stamps = to_stamps(_STEP * np.arange(max(round(duration / _STEP), 1), dtype=np.float64))
    actual = np.full(len(stamps), float(voltage))
    measured = np.random.default_rng(seed).normal(actual, noise)
    streams = [
        stream(topic, "std_msgs/msg/Float64", stamps, [Numbers(0, "", row) for row in rows(volts)])
        for topic, volts in (("/voltage", measured), (TRUTH_TOPIC, actual))
    ]
    return Scenario.merged(Truth(np.array(stamps), {"voltage": actual}), *streams)


def projectile(seed: int = 0, *, duration: float = 120.0) -> Scenario:
    """A shell under gravity and drag, with /position after each step and /gravity before it."""
    steps, drag, gravity = max(round(duration / _STEP), 1), 1e-4, (0.0, 0.0, 0.0, -0.98)
    process_variance, measurement_variance = 0.1, 500.0
    F = np.diag([1.0, 1.0, 1 - drag, 1 - drag]) + _STEP * np.eye(4, k=2)

    random = np.random.default_rng(seed)
    x = np.tile([0.0, 0.0, 300.0, 600.0], (steps + 1, 1))
    for k, push in enumerate(random.normal(gravity, np.sqrt(process_variance), (steps, 4))):
        x[k + 1] = F @ x[k] + push
    measured = rows(random.normal(x[1:, :2], np.sqrt(measurement_variance)), np.zeros(steps))

    stamps = to_stamps(_STEP * np.arange(steps + 1, dtype=np.float64))
    truth = Truth(np.array(stamps), dict(zip(("px", "py", "vx", "vy"), x.T, strict=True)))
    points = [
        Motion(stamp, WORLD_FRAME, pose=xyz)
        for stamp, xyz in zip(stamps[1:], measured, strict=True)
    ]
    controls = [Numbers(0, "", gravity)] * steps
    return Scenario.merged(
        truth,
        stream("/position", "geometry_msgs/msg/PointStamped", stamps[1:], points),
        stream("/gravity", "std_msgs/msg/Float64MultiArray", stamps[:-1], controls),
        truth_messages(truth),
    )


def point(
    seed: int = 0, *, duration: float = 30.0, rate: float = 10.0, noise: float = 0.3
) -> Scenario:
    """A target on a figure of eight, seen on /position."""
    t = knots(duration)
    path = np.column_stack([wave(t, 6.0, 40.0), wave(t, 3.0, 20.0), np.zeros_like(t)])
    sensor = PoseSensor(topic="/position", rate=rate, position_noise=(noise, noise, 0.01))
    return record(Trajectory(t, path, np.zeros_like(path)), [sensor], seed)
