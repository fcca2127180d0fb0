"""Writes a translated config as a native file."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kf_node.config.building import Tree, nested, parameters_of, plain
from kf_node.config.loading import Loaded
from kf_node.config.robot_localization.motion import OWN_TUNING
from kf_node.errors import UserError

_WIDTH = 100
_INDENT = "  "
_BARE_TEXT = re.compile(r"[A-Za-z_/][\w/]*", re.ASCII)
_NOT_TEXT = {"y", "n", "yes", "no", "on", "off", "true", "false", "null", "inf", "infinity", "nan"}
_GROUPS_LAST = ("gate", "model", "control", "sensors")
_ADVICE = (
    f'Your own noise values are kept. To try kf_node\'s, delete every line marked "{OWN_TUNING}". '
    "That also turns on the outlier gate and the learning of biases and scales. To compare, run "
    "both files on a bag with `kf replay` and its --report option."
)
_NO_ADVICE = (
    "It set no process noise, so kf_node's defaults are in use. `kf tune` fits them to a bag."
)


def native_text(loaded: Loaded, source: Path) -> str:
    """Return a parameter file that ROS accepts and that loads to the same settings."""
    if not loaded.origins:
        raise UserError(f"{source} is already a kf_node config, so there is nothing to import.")
    advice = _ADVICE if OWN_TUNING in loaded.origins.values() else _NO_ADVICE
    lines = [*_comment(f"Imported from robot_localization's {source.name}."), *_comment(advice)]
    if loaded.notes:
        lines += ["#", *(line for note in loaded.notes for line in _comment(note, "- "))]
    lines += [f"{_scalar(loaded.namespace.rstrip('/') + '/**')}:", f"{_INDENT}ros__parameters:"]
    tree = nested(_as_read(loaded))
    order = sorted(tree, key=lambda key: (key in _GROUPS_LAST) and 1 + _GROUPS_LAST.index(key))
    lines += _entries({key: tree[key] for key in order}, "", loaded.origins)
    return "\n".join(lines) + "\n"


def _as_read(loaded: Loaded) -> Tree:
    """Return the parameters as they were understood, since ROS refuses some of our spellings."""
    understood = {key: plain(value) for key, _, value in parameters_of(loaded.settings)}
    return {key: understood.get(key, value) for key, value in loaded.parameters.items()}


def _comment(text: str, bullet: str = "") -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(
        printable,
        _WIDTH,
        initial_indent=f"# {bullet}",
        subsequent_indent="# " + " " * len(bullet),
        break_on_hyphens=False,
    )


def _entries(tree: Tree, prefix: str, origins: dict[str, str]) -> Iterator[str]:
    indent = _INDENT * (2 + prefix.count("."))
    for name, value in tree.items():
        key, start = prefix + name, f"{indent}{_scalar(name)}:"
        found = {origin for known, origin in origins.items() if f"{known}.".startswith(f"{key}.")}
        if isinstance(value, dict) and found != {OWN_TUNING}:
            yield start
            yield from _entries(value, f"{key}.", origins)
            continue
        origin = found.pop() if found else ""
        comment = f"  # {origin}" if origin not in ("", name) else ""
        text = _flow(value)
        if len(f"{start} {text}{comment}") <= _WIDTH or not isinstance(value, dict | list):
            yield f"{start} {text}{comment}"
        else:  # every line is marked, so that deleting the marked ones leaves a sound file
            lines = [start, *_wrapped(value, indent + _INDENT, _WIDTH - len(comment))]
            yield from (line + comment for line in lines)


def _wrapped(value: Tree | list[Any], indent: str, width: int) -> Iterator[str]:
    """Break a long list or mapping between its items."""
    opening, closing = ("{", "}") if isinstance(value, dict) else ("[", "]")
    line = indent + opening
    for item in _items(value):
        if len(line) + len(item) >= width:
            yield line.rstrip()
            line = indent + " "
        line += f"{item}, "
    yield line.removesuffix(", ") + closing


def _items(value: Tree | list[Any]) -> list[str]:
    if isinstance(value, dict):
        return [f"{_scalar(name)}: {_flow(item)}" for name, item in value.items()]
    return [_flow(item) for item in value]


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(_items(value)) + "}"
    return "[" + ", ".join(_items(value)) + "]" if isinstance(value, list) else _scalar(value)


def _scalar(value: Any) -> str:
    if isinstance(value, float):
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))  # to PyYAML, 1e-09 is text
    if isinstance(value, str) and _BARE_TEXT.fullmatch(value) and value.lower() not in _NOT_TEXT:
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
