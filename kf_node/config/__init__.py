"""From a parameter file, or ROS parameters, to Settings."""
