"""Everything that works on recorded or simulated data, with no ROS installed."""
