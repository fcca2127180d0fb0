"""From a parameter file to Settings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kf_node.config.building import Tree, build_settings, flattened
from kf_node.config.yaml_file import read_yaml
from kf_node.errors import ParameterError, UserError
from kf_node.fusion.settings import Settings


@dataclass(frozen=True)
class Loaded:
    """A config, ready to run."""

    settings: Settings
    parameters: Tree  # native, by their dotted names
    notes: list[str]  # what the user should know about how the config was read
    namespace: str = "/"


def interpret(parameters: Mapping[str, Any]) -> Loaded:
    """Return what a node's parameters mean, or raise a ParameterError."""
    native = flattened(parameters)
    return Loaded(build_settings(native), native, [])


def _sections(tree: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Tree]]:
    for key, value in tree.items():
        if key == "ros__parameters" and isinstance(value, Mapping):
            yield path, flattened(value)
        elif isinstance(value, Mapping):
            yield from _sections(value, f"{path}/{key.strip('/')}")


def load(path: Path, node: str | None = None) -> Loaded:
    """Return the config of the filter in a file."""
    merged: Tree = {}
    for name, section in _sections(read_yaml(path)):
        if node is None or "*" in name or name.endswith(node):
            merged |= section
    if not merged:
        raise UserError(f"{path}: no `ros__parameters` section.")
    try:
        return interpret(merged)
    except ParameterError as error:
        raise UserError(f"{path}: {error}") from None


def load_settings(path: Path, node: str | None = None) -> Settings:
    """Return the validated settings of the filter in a file."""
    return load(path, node).settings
