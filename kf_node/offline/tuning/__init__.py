"""Calibrates a config's sensors and fits its noise to bags, and keeps only what helps."""

from kf_node.offline.tuning.command import tune

__all__ = ["tune"]
