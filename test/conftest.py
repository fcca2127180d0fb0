"""What every test relies on. Being here also puts test/, and so `support`, on the import path."""

import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Any of these could lead discovery off this machine, and simulated readings to a real robot.
DISCOVERY_OVERRIDES = (
    "CYCLONEDDS_URI",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "ROS_DISCOVERY_SERVER",
    "ROS_LOCALHOST_ONLY",
    "ROS_STATIC_PEERS",
)


def confine_dds_to_loopback():
    for name in DISCOVERY_OVERRIDES:
        os.environ.pop(name, None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    # Humble knows only the older setting, which later releases warn about.
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


def private_domain_id():
    """A domain other than the inherited one, and different for each pytest-xdist worker."""
    inherited = os.environ.get("ROS_DOMAIN_ID")
    # Higher domains use ports that Linux hands out to other programs.
    free = [str(domain) for domain in range(1, 101) if str(domain) != inherited]
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    place = os.getppid() + int(worker.removeprefix("gw")) if worker else os.getpid()
    return free[place % len(free)]


# Set on import, before any test module loads NumPy or rclpy. Child processes inherit them.
confine_dds_to_loopback()
os.environ["ROS_DOMAIN_ID"] = private_domain_id()
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_runtest_setup(item):
    if item.get_closest_marker("ros") and importlib.util.find_spec("rclpy") is None:
        pytest.skip("needs rclpy: source ROS 2, or run `make test`")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds real robots' logs."""
    if not (SHARED / "logs").is_dir():
        pytest.skip("needs the real logs in ../shared")
    return SHARED
