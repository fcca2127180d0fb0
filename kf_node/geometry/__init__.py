"""Rotations, rigid transforms and the shape of the Earth."""
