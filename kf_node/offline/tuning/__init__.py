"""Fits a config's noise to bags, and keeps only what helps on data that was not fitted."""

from kf_node.offline.tuning.command import tune

__all__ = ["tune"]
