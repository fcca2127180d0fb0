"""From a parameter file to Settings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kf_node.config.building import Tree, build_settings, flattened
from kf_node.config.yaml_file import read_yaml
from kf_node.errors import ParameterError, UserError
from kf_node.fusion.settings import Settings


def _sections(tree: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Tree]]:
    for key, value in tree.items():
        if key == "ros__parameters" and isinstance(value, Mapping):
            yield path, flattened(value)
        elif isinstance(value, Mapping):
            yield from _sections(value, f"{path}/{key.strip('/')}")


def load_parameters(path: Path, node: str | None = None) -> Tree:
    """Return a filter's parameters by their dotted names."""
    merged: Tree = {}
    for name, section in _sections(read_yaml(path)):
        if node is None or "*" in name or name.endswith(node):
            merged |= section
    if not merged:
        raise UserError(f"{path}: no `ros__parameters` section.")
    return merged


def load_settings(path: Path, node: str | None = None) -> Settings:
    """Return the validated settings in a file."""
    try:
        return build_settings(load_parameters(path, node))
    except ParameterError as error:
        raise UserError(f"{path}: {error}") from None
