"""The equations of the discrete Kalman filter. This package knows only arrays."""

from kf_node.kalman.errors import NumericalError

__all__ = ["NumericalError"]
