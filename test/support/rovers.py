"""Wheeled robots driven in legs, whose sensors a test can spoil, and plain integration to match."""

from dataclasses import dataclass

import numpy as np

from kf_node.geometry import rotations
from kf_node.messages import Imu, Motion
from kf_node.offline.simulation import START, Scenario, Truth
from kf_node.offline.simulation.scenario import stream, to_stamps

STEP = 0.002  # s
WHEELS = {"type": "odometry", "topic": "/odom"}
IMU = {"type": "imu", "topic": "/imu"}
FIX = {"type": "pose", "topic": "/fix", "fuse": ["px", "py"]}


def config(model="planar", **sensors):
    """Dotted parameters that only name topics."""
    keys = {f"sensors.{n}.{key}": value for n, s in sensors.items() for key, value in s.items()}
    return {"model.type": model, **keys}


def integral(t, rate):
    return np.r_[0, np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(t))]


def diagonal(variance, size):
    return tuple((variance * np.eye(size)).ravel().tolist())


@dataclass
class Rover:
    """What it really did, finely sampled. Positions are x + iy."""

    random: np.random.Generator
    t: np.ndarray
    speed: np.ndarray
    turn: np.ndarray
    heading: float = 0.0

    @classmethod
    def driven(
        cls, seed, seconds, speed=0.4, turn=0.6, leg=3.0, ramp=0.8, parked=((0, 2),), heading=0.0
    ):
        """Drive straight and round bends by turns, and stand still during `parked`."""
        random, t = np.random.default_rng(seed), np.arange(0, seconds, STEP)
        legs = np.searchsorted(
            np.cumsum(random.uniform(0.5, 1.5, int(2 * seconds / leg) + 2) * leg), t
        )
        speeds = speed * random.uniform(0.7, 1.3, legs[-1] + 1)
        turns = turn * random.uniform(0.5, 1.5, len(speeds)) * random.choice([-1, 1], len(speeds))
        moves = ~np.any([(start <= t) & (t < end) for start, end in parked] or [t < 0], axis=0)
        window = np.hanning(round(ramp / STEP) + 2)
        twist = [
            np.convolve(np.r_[np.full(len(window) - 1, v[0]), v], window / window.sum(), "valid")
            for v in (speeds[legs] * moves, turns[legs] * (legs % 2) * moves)
        ]
        return cls(random, t, *twist, heading)

    def __post_init__(self):
        self.yaw = self.heading + integral(self.t, self.turn)
        self.place = integral(self.t, self.speed * np.exp(1j * self.yaw))

    def ticks(self, rate):
        return np.arange(self.random.uniform(0, min(1 / rate, 0.02)), self.t[-1], 1 / rate)

    def at(self, t, values):
        return np.interp(t, self.t, values)

    def wheels(self, rate=20, noise=0.01, turn_scale=1.0, veer=0.0, speed_scale=1.0, rests=True):
        """Return times, speeds and turn rates. With `rests`, standing wheels read exactly zero."""
        t = self.ticks(rate)
        speed, turn = self.at(t, self.speed), self.at(t, self.turn * turn_scale)
        rolls = (speed != 0) | (turn != 0) | (not rests)
        errors = self.random.normal(0, noise, (2, len(t))) * rolls
        return t, speed * speed_scale + errors[0], turn + veer * speed + errors[1]

    def gyro(self, rate=50, noise=0.003, bias=0.0):
        t = self.ticks(rate)
        return t, self.at(t, self.turn) + self.random.normal(bias, noise, len(t))

    def fixes(self, rate=5, noise=0.05, late=0.0):
        t = self.ticks(rate)
        errors = self.random.normal(0, noise, (len(t), 2)) @ (1, 1j)
        return t + late, self.at(t, self.place) + errors

    def scenario(self, *streams):
        states = {"px": self.place.real, "py": self.place.imag, "yaw": self.yaw, "vx": self.speed}
        truth = Truth(np.array(to_stamps(self.t[::5])), {k: v[::5] for k, v in states.items()})
        return Scenario.merged(truth, *streams)

    def plain_errors(self, wheels, turning=None):
        """Return the RMS errors of position and heading from adding up the readings."""
        t, speed, turn = wheels
        times, rate = turning or (t, turn)
        yaw = self.heading + np.interp(t, times, integral(times, rate))
        place = integral(t, speed * np.exp(1j * yaw))
        return rms(place - self.at(t, self.place)), rms(yaw - self.at(t, self.yaw))


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def odometry(t, speed, turn, variance=1e-3, topic="/odom"):
    """Messages with a twist, and the pose that it adds up to."""
    yaw, C, stamps = integral(t, turn), diagonal(variance, 6), to_stamps(t)
    place = integral(t, speed * np.exp(1j * yaw))
    records = [
        Motion(
            s,
            "odom",
            "base_link",
            (p.real, p.imag, 0, *rotations.about_z(a)),
            C,
            (v, 0, 0, 0, 0, w),
            C,
        )
        for s, p, a, v, w in zip(
            stamps, *(c.tolist() for c in (place, yaw, speed, turn)), strict=True
        )
    ]
    return stream(topic, "nav_msgs/msg/Odometry", stamps, records)


def imu(t, turn, variance=0.005**2, yaw=None, topic="/imu"):
    """Messages of a level IMU, whose accelerometer feels only gravity."""
    stamps, C = to_stamps(t), diagonal(variance, 3)
    known = diagonal(-1.0 if yaw is None else 0.01**2, 3)
    records = [
        Imu(s, "base_link", rotations.about_z(a), known, (0, 0, w), C, (0, 0, 9.80665), C)
        for s, a, w in zip(
            stamps, (0 * t if yaw is None else yaw).tolist(), turn.tolist(), strict=True
        )
    ]
    return stream(topic, "sensor_msgs/msg/Imu", stamps, records)


def poses(t, places, variance, topic="/fix"):
    stamps, C = to_stamps(t), diagonal(variance, 6)
    records = [
        Motion(s, "odom", "", (p.real, p.imag, 0, 0, 0, 0, 1), C)
        for s, p in zip(stamps, places.tolist(), strict=True)
    ]
    return stream(topic, "geometry_msgs/msg/PoseWithCovarianceStamped", stamps, records)


def seconds(result):
    return np.array([(each.stamp - START) / 1e9 for each in result.estimates])
