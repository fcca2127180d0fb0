"""What holds for any order of arrival and any readings at all."""

import math

import numpy as np
import pytest

from kf_node.config.building import build_settings
from kf_node.fusion.estimator import Estimator
from kf_node.state import SECOND
from support.driving import assert_sound, example, feed, final_belief, scenario

POSES = {"fuse": ["px", "py", "yaw", "vx"], "variance": 0.01}
ACCELEROMETER = {"sensors.imu.fuse": ["yaw", "wz", "ax", "ay"]}
SET_UPS = {
    "point": ("point", {}),
    "discrete": (
        "point",
        {"model": {"type": "linear", "states": ["px", "py"], "dt": 0.07, "F": 1, "Q": 1}},
    ),
    "outdoor": ("outdoor", {}),
    "unscented": ("outdoor", {"model.method": "unscented", "model.x0.yaw": 0}),
    "relative": ("diff_drive", {"sensors.wheels": {**POSES, "mode": "relative"}, **ACCELEROMETER}),
    "differential": ("diff_drive", {"sensors.wheels": {**POSES, "mode": "differential"}}),
    "spatial": ("diff_drive", {"model.type": "spatial", **ACCELEROMETER}),
    "drone": ("drone", {}),
}
NASTY = [math.nan, math.inf, -math.inf, 0.0, -1.0, 1e-300, 1e-12, 1e5, 9e11, -9e11, 1e30]


@pytest.mark.parametrize("set_up", SET_UPS)
@pytest.mark.parametrize("seed", range(2))
def test_any_arrival_order_within_the_history_gives_the_same_estimate(set_up, seed):
    name, changes = SET_UPS[set_up]
    drive = scenario(name, duration=6 if name == "point" else 0.6)
    random = np.random.default_rng(seed)
    late = (
        each._replace(
            receipt=each.receipt + int(random.integers(2 * SECOND)) * (each.topic != "/tf_static")
        )
        for each in drive.messages
    )
    parameters = example(name, changes)
    shuffled, ordered = (
        final_belief(drive.merged(drive.truth, late), parameters),
        final_belief(drive, parameters),
    )
    assert shuffled.x == ordered.x
    assert (shuffled.P == ordered.P).all()


def mangled(record, random):
    def spoil(value):
        if isinstance(value, tuple):
            return tuple(map(spoil, value))
        if not isinstance(value, float) or random.random() > share:
            return value
        return (
            float(random.choice(NASTY))
            if random.random() < 0.5
            else value * 10 ** random.uniform(-6, 6)
        )

    share = random.choice([0, 0, 0.02, 0.3])
    record = type(record)(*map(spoil, record))
    if record.stamp and random.random() < 0.03:
        return record._replace(
            stamp=record.stamp + int(random.choice([-1, 1]) * 10 ** random.uniform(0, 17))
        )
    return record


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("set_up", [*SET_UPS, "beacons", "projectile"])
@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_readings_gives_an_unsound_output(set_up, seed):
    name, changes = SET_UPS.get(set_up, (set_up, {}))
    random = np.random.default_rng(seed)
    gate = {"gate.enabled": seed != 0, "gate.recovery_time": 0.2}
    estimator, checked = Estimator(build_settings(example(name, changes | gate))), 0
    for count, message in enumerate(scenario(name).messages[:500]):
        is_spared = message.topic == "/tf_static"
        feed(
            estimator,
            message if is_spared else message._replace(record=mangled(message.record, random)),
        )
        if count % 5 == 0 and (
            estimate := estimator.estimate(estimator.now(message.receipt) + 10**7)
        ):
            assert_sound(estimate)
            checked += 1
    assert checked > 20
