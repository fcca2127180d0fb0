"""The live demonstration: the node and a simulated robot, as processes that talk over DDS."""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path

from kf_node.errors import UserError

# Any of these could lead discovery off this machine, and simulated readings to a real robot.
DISCOVERY_OVERRIDES = (
    "CYCLONEDDS_URI",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "ROS_DISCOVERY_SERVER",
    "ROS_LOCALHOST_ONLY",
    "ROS_STATIC_PEERS",
)
_DOMAINS = range(215, 233)  # Rarely chosen, and their ports are above those that Linux hands out.


def private_network() -> dict[str, str]:
    """Return the variables that keep DDS on loopback, in a domain other than the user's."""
    domains = [str(domain) for domain in _DOMAINS if str(domain) != os.getenv("ROS_DOMAIN_ID")]
    variables = {
        "ROS_DOMAIN_ID": domains[os.getpid() % len(domains)],
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
    }
    if os.getenv("ROS_DISTRO") == "humble":  # It knows only this, which later releases warn about.
        variables["ROS_LOCALHOST_ONLY"] = "1"
    return variables


def run_demo(output: Path, speed: float) -> None:
    """Run the `outdoor` example at `speed` times real time, and save a plot of it."""
    if missing := [name for name in ("rclpy", "tf2_msgs") if not importlib.util.find_spec(name)]:
        raise UserError(
            f"the demo needs ROS 2, and this Python has no {missing[0]}. Source your ROS 2 "
            "installation, or run `make demo` in the checkout. `kf simulate outdoor -o BAG` "
            "gives the same robot as a bag, and needs no ROS."
        )
    for name in DISCOVERY_OVERRIDES:
        os.environ.pop(name, None)
    os.environ.update(private_network())
    from kf_node.ros.demo.director import direct

    direct(output, speed)
