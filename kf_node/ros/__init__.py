"""The live node. No other package imports rclpy."""
