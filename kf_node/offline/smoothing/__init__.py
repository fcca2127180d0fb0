"""The fixed-interval smoother: each row from all the readings, before it and after."""

from kf_node.offline.smoothing.smoother import smoothed_estimates

__all__ = ["smoothed_estimates"]
