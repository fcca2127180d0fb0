"""A Kalman filter for Python, and a ROS 2 localisation node built on it."""

__version__ = "0.1.0"
