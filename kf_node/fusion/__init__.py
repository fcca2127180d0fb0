"""The estimator: time order, rewind, gating and health. No ROS, no clock, no I/O."""
