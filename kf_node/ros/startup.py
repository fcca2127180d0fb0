"""From the command line to a ROS node and its config."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions

from kf_node.config.building import ROS_OWN, Tree, build_settings
from kf_node.config.loading import Loaded, interpret, load
from kf_node.config.yaml_file import read_yaml
from kf_node.errors import ParameterError, UserError
from kf_node.ros.internals import overrides_of
from kf_node.ros.lifecycle import ManagedNode
from kf_node.sensors.gnss import Gnss

NAME = "kf_node"
FILE_KEYS = {
    "config_file": "A parameter file to read with the tolerant loader. Other parameters go on top.",
    "config_node": "Which node's section of `config_file` to read. Default: this node's.",
}


@contextlib.contextmanager
def ros_node(arguments: list[str]) -> Iterator[ManagedNode]:
    """Start ROS, and stop it afterwards. Signals are left to the caller."""
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # noqa: BLE001 - rclpy exports none of the types that it raises
        raise UserError(_refusal(str(error), arguments)) from None
    try:
        # Undeclared names reach our own check, which can say what was meant.
        node = ManagedNode(NAME, allow_undeclared_parameters=True)
        try:
            yield node
        finally:
            node.destroy_node()
    finally:
        rclpy.shutdown()


def _refusal(error: str, arguments: list[str]) -> str:
    cause = re.sub(r",? at \S+:\d+", "", " ".join(error.split())).rpartition("Error: ")[2]
    for path in _parameter_files(arguments):
        if str(path) in error:
            if not path.is_file():
                return f"{path}: no such parameter file."
            return (
                f"{path}: ROS refuses this file ({cause}). Give it as `-p config_file:={path}`, "
                "which reads more of YAML, or run `kf check` on it."
            )
    return f"ROS refuses the arguments: {cause}"


def _parameter_files(arguments: list[str]) -> list[Path]:
    return [Path(path) for flag, path in itertools.pairwise(arguments) if flag == "--params-file"]


def configuration(node: ManagedNode, arguments: list[str]) -> Loaded:
    """Return the config that the node's parameters amount to, or raise UserError."""
    overrides = overrides_of(node)
    file, section = (str(overrides.pop(key, "")) for key in FILE_KEYS)
    name, files = node.get_fully_qualified_name(), _parameter_files(arguments)
    if file:
        return _from_file(Path(file).expanduser(), section, name, overrides)
    if all(key.partition(".")[0] in ROS_OWN for key in overrides):
        raise UserError(_nothing_given(name, files))
    try:
        return _from_overrides(overrides, name, files)
    except ParameterError as error:
        if error.key in ("sensors", "model.type") and not _has_inputs(overrides):
            raise UserError(_nothing_given(name, files)) from None
        raise UserError(f"{', '.join(map(str, files)) or name}: {error}") from None


def _has_inputs(overrides: Tree) -> bool:
    return any(key.startswith(("sensors", "control")) for key in overrides)


def _from_file(path: Path, section: str, name: str, overrides: Tree) -> Loaded:
    if not section and name in _node_names(read_yaml(path)):
        section = name
    loaded = load(path, section or None)
    try:
        return _with_parameters(loaded, overlaid(loaded.parameters, overrides))
    except ParameterError as error:
        raise UserError(f"{path}, with the parameters given on top of it: {error}") from None


def _from_overrides(overrides: Tree, name: str, files: list[Path]) -> Loaded:
    loaded = interpret(overrides)
    if _has_inputs(overrides):
        return loaded
    # robot_localization keeps its GNSS settings in another node's section, which ROS hides.
    for path in files:
        with contextlib.suppress(UserError):  # not every file need be the filter's
            whole = load(path, name)
            if any(isinstance(sensor, Gnss) for sensor in whole.settings.sensors.values()):
                own = {k: v for k, v in loaded.parameters.items() if not k.startswith("sensors.")}
                return _with_parameters(whole, overlaid(whole.parameters, own))
    return loaded


def _with_parameters(loaded: Loaded, parameters: Tree) -> Loaded:
    return dataclasses.replace(loaded, settings=build_settings(parameters), parameters=parameters)


def overlaid(parameters: Tree, changes: Tree) -> Tree:
    """Return parameters with changes on top. A value replaces a whole group of that name."""
    kept = {
        key: value
        for key, value in parameters.items()
        if key.rpartition(".")[0] not in changes
        and not (value == "" and any(change.startswith(f"{key}.") for change in changes))
    }
    return kept | changes


def _nothing_given(name: str, files: list[Path]) -> str:
    problem = f"no sensors are configured for the node {name}."
    for path in files:
        with contextlib.suppress(UserError):
            names = [found for found in _node_names(read_yaml(path)) if found not in ("/**", name)]
            if names:
                return (
                    f"{problem} {path} has parameters for {', '.join(names)}. Name the node to "
                    f"match (`-r __node:={names[0].rpartition('/')[2]}`, and `-r __ns:=` for a "
                    "namespace), or put `/**:` in the file in place of the name."
                )
    if files:
        return f"{problem} Add `sensors` to {files[0]}, each with a `type` and a `topic`."
    return f"{problem} Give it a config: `--ros-args --params-file FILE`. `kf init` writes one."


def _node_names(tree: Mapping[str, Any], path: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if key == "ros__parameters":
            yield path
        elif isinstance(value, Mapping):
            yield from _node_names(value, f"{path}/{key.strip('/')}")
