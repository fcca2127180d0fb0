"""What a fix that comes one second late costs."""

import time

from kf_node.config.loading import load_settings
from kf_node.examples import examples_folder
from kf_node.fusion.estimator import Estimator
from kf_node.messages import encode
from kf_node.offline.simulation import SCENARIOS, Scenario

ROUNDS = 3


def costs(drive: Scenario) -> tuple[float, float]:
    """The CPU time spent on the fixes, and on everything."""
    settings = load_settings(examples_folder() / "outdoor.yaml")
    estimator = Estimator(settings)
    keys = {source.topic: key for key, source in settings.sources.items()}
    estimator.learn_transforms(drive.records("/tf_static")[0], static=True)
    spent = dict.fromkeys(keys, 0.0)
    for receipt, topic, message_type, record in drive.only(*keys).messages:
        data = encode(message_type, record)
        start = time.perf_counter()
        estimator.receive(keys[topic], message_type, data, receipt)
        spent[topic] += time.perf_counter() - start
    return spent["/gps"], sum(spent.values())


def measure() -> list[tuple[str, str, float, str]]:
    """Rows of (work, beside, ratio, target), for IMU at 200 Hz, wheels at 50 Hz, fixes at 1 Hz."""
    drive = SCENARIOS["outdoor"](faults=False, imu_rate=200, odom_rate=50, gps_rate=1)
    rounds = [(costs(drive), costs(drive.delayed("/gps", 1.0))) for _ in range(ROUNDS)]
    (_, punctual), (rewinding, _) = map(min, zip(*rounds, strict=True))
    return [("a rewind of one second", "filtering that second", rewinding / punctual, "none")]
