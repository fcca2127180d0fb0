"""The `kf_node` executable."""

from __future__ import annotations

import importlib.util
import os
import signal
import sys
from collections.abc import Callable

from kf_node.errors import UserError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main() -> int:
    """Run the node until Ctrl-C or SIGTERM, and return the exit status."""
    # Before NumPy loads: on matrices this small, BLAS's threads only burn CPU.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        _run(sys.argv, lambda: bool(signals))
    except UserError as error:
        print(f"kf_node: {error}", file=sys.stderr)
        return 2
    finally:
        # A launch file repeats the terminal's Ctrl-C, perhaps while Python is already leaving.
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def _run(arguments: list[str], should_stop: Callable[[], bool]) -> None:
    if importlib.util.find_spec("rclpy") is None:
        raise UserError(
            "the node needs ROS 2, and this Python has no rclpy. Source your ROS 2 installation, "
            "or run `make setup` in the checkout and use .venv/bin/kf_node. `kf` needs no ROS."
        )
    from kf_node.ros.driver import Driver
    from kf_node.ros.startup import configuration, ros_node

    with ros_node(arguments) as node:
        Driver(node, configuration(node, arguments)).run(should_stop)


if __name__ == "__main__":
    sys.exit(main())
