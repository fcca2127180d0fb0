"""Ten million readings with faults mixed in: memory must stay flat, and every output sound.

Run as `python -m benchmarks soak`, or as `python -m benchmarks.soak READINGS` for another length.
"""

import heapq
import itertools
import math
import random
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kf_node.config.loading import load_settings
from kf_node.examples import examples_folder
from kf_node.fusion.estimate import Estimate
from kf_node.fusion.estimator import Estimator
from kf_node.geometry.geodesy import TangentPlane
from kf_node.messages import Fix, Imu, Motion, encode
from kf_node.offline.simulation import DATUM, START
from kf_node.state import SECOND

READINGS = 10_000_000
STEP = SECOND // 100
RADIUS, TURN = 20.0, 0.1  # the robot drives in a circle
FAULT_SHARE = 0.01
TYPES = {
    "sensors.imu": "sensor_msgs/msg/Imu",
    "sensors.wheels": "nav_msgs/msg/Odometry",
    "sensors.gps": "sensor_msgs/msg/NavSatFix",
}
Arrival = tuple[int, str, bytes]


def place(stamp: int) -> tuple[float, float]:
    angle = TURN * (stamp - START) / SECOND
    return RADIUS * math.sin(angle), RADIUS * (1 - math.cos(angle))


def readings(chance: random.Random) -> Iterator[tuple[str, Imu | Motion | Fix]]:
    """IMU at 100 Hz, wheels at 50 Hz, fixes at 5 Hz. Each ten minutes has outages and a jump."""
    plane, noise = TangentPlane(*DATUM), chance.gauss
    three, six = tuple(1e-4 * np.eye(3).ravel()), tuple(1e-3 * np.eye(6).ravel())
    fix_covariance = tuple(np.eye(3).ravel())
    for k in itertools.count():
        stamp, second = START + k * STEP, k // 100 % 600
        if not 500 <= second < 520:
            gyro = (0, 0, TURN + noise(0.005, 0.01))
            yield "sensors.imu", Imu(stamp, "", (0, 0, 0, 1), three, gyro, three, (0, 0, 0), three)
        if k % 2 == 0 and not 400 <= second < 420:
            twist = (noise(RADIUS * TURN, 0.03), 0, 0, 0, 0, noise(TURN, 0.03))
            yield "sensors.wheels", Motion(stamp, "odom", "", (0,) * 7, six, twist, six)
        if k % 20 == 0 and not 100 <= second < 160:
            x, y = place(stamp)
            where = plane.to_geodetic((noise(x, 1) + 80 * (200 <= second < 215), noise(y, 1), 0))
            yield "sensors.gps", Fix(stamp, "", 0, *where, fix_covariance, 2)


def spoilt(source: str, record: Imu | Motion | Fix, chance: random.Random) -> list[Arrival]:
    """The reading late, twice, cut short, misstamped, or with some of its bytes overwritten."""
    stamp, data = record.stamp, encode(TYPES[source], record)
    if chance.random() > FAULT_SHARE:
        return [(stamp, source, data)]
    shift = chance.choice((-1, 1)) * int(10 ** chance.uniform(10.5, 15))
    at = chance.randrange(20, len(data))
    junk = chance.choice((b"\xff" * 8, bytes(64), chance.randbytes(32)))
    return chance.choice(
        (
            [(stamp + int(chance.expovariate(2) * SECOND), source, data)],
            [(stamp, source, data)] * 2,
            [(stamp, source, data[:at])],
            [(stamp, source, encode(TYPES[source], record._replace(stamp=stamp + shift)))],
            [(stamp, source, data[:at] + junk + data[at + len(junk) :])],
        )
    )


def arrivals() -> Iterator[Arrival]:
    chance, waiting = random.Random(0), []
    for source, record in readings(chance):
        for arrival in spoilt(source, record, chance):
            heapq.heappush(waiting, arrival)
        while waiting and waiting[0][0] <= record.stamp:
            yield heapq.heappop(waiting)


def is_sound(estimate: Estimate) -> bool:
    if not (np.isfinite(estimate.x).all() and np.isfinite(estimate.P).all()):
        return False
    scale = np.sqrt(np.maximum(estimate.P.diagonal(), 1e-300))
    return bool(np.linalg.eigvalsh(estimate.P / np.outer(scale, scale))[0] > -1e-7)


def resident_kilobytes() -> int:
    return int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0])


def measure(count: int = READINGS) -> list[tuple[str, str, float, str]]:
    """Rows of (work, beside, ratio, target)."""
    estimator = Estimator(load_settings(examples_folder() / "outdoor.yaml"))
    outputs = unsound = close = early = 0
    for i, (receipt, source, data) in enumerate(itertools.islice(arrivals(), count)):
        estimator.receive(source, TYPES[source], data, receipt)
        if i % 50 == 49:
            estimate = estimator.estimate(estimator.now(receipt))
            outputs += 1
            unsound += estimate is None or not is_sound(estimate)
            close += estimate is not None and math.dist(estimate.x[:2], place(estimate.stamp)) < 3
        if i == count // 10:
            early = resident_kilobytes()
    work = f"{count:,} faulty readings"
    return [
        (f"{work}, final memory", "a tenth of the way in", resident_kilobytes() / early, "<= 1.05"),
        (f"{work}, unsound outputs", f"{outputs:,} checked, as a count", unsound, "0"),
        (f"{work}, outputs within 3 m", "all outputs", close / outputs, ">= 0.9"),
    ]


if __name__ == "__main__":
    for row in measure(*map(int, sys.argv[1:])):
        print(*row, sep=" | ")
