"""Changes values in a parameter file, and leaves its comments and layout as they are."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from kf_node.config.building import Tree, build_settings, flattened, parameters_of
from kf_node.config.loading import load
from kf_node.config.robot_localization import imported_text
from kf_node.config.sections import Node, Sections
from kf_node.config.yaml_file import read_text, read_yaml
from kf_node.errors import UserError

# What the reader tolerates and PyYAML does not. Masking each with a space keeps the places.
_UNPARSABLE = re.compile("[\x0c\x1a\x7f-\xa0\u2028\u2029\ufffe\uffff]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PROPERTIES = re.compile(r"([&!][^\s,\]}]*\s*)*")
_BARE_KEY = re.compile(r"[A-Za-z_][\w.]*", re.ASCII)


@dataclass
class _Node:
    """A value, and where the text has it. An alias has a `target`."""

    event: Any
    end: int
    items: list[_Node] = field(default_factory=list)  # a mapping's keys and values, in turn
    target: _Node | None = None

    @property
    def start(self) -> int:
        return int(self.event.start_mark.index)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.event, yaml.MappingStartEvent)

    @property
    def is_block(self) -> bool:
        return isinstance(self.event, yaml.CollectionStartEvent) and not self.event.flow_style

    def pairs(self) -> list[tuple[str, _Node]]:
        keys = [key.event.value for key in self.items[::2]] if self.is_mapping else []
        return list(zip(keys, self.items[1::2], strict=False))

    def walk(self) -> Iterator[_Node]:
        yield self
        for item in self.items:
            yield from item.walk()


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


def write_changed(source: Path, output: Path, values: Tree, node: str | None = None) -> None:
    """Write a config as UTF-8, with new values for some of one filter's dotted parameters.

    A robot_localization file is converted. The result is read back, and must differ in just those.
    """
    is_foreign = bool(load(source, node).origins)
    text = imported_text(source, node)[0] if is_foreign else read_text(source)
    node = None if is_foreign else node
    output.write_text(text, encoding="utf-8")
    changes, before = flattened(values), load(output, node).parameters
    chosen = Sections(read_yaml(output)).filter(node)
    try:
        for key, value in changes.items():
            text = _Document(text).changed(chosen, key, value)
        output.write_text(text, encoding="utf-8")
        is_right = _meaning(load(output, node).parameters) == _meaning(before | changes)
    except (UserError, yaml.YAMLError):
        is_right = False
    if not is_right:
        listed = "; ".join(f"{key}: {_flow(value)}" for key, value in changes.items())
        raise UserError(f"{source} could not be edited safely. Set these by hand: {listed}")


def _meaning(parameters: Tree) -> Tree:
    """Return every value as it is understood, however it was spelt."""
    return parameters | {key: value for key, _, value in parameters_of(build_settings(parameters))}


class _Document:
    """The text of a file that loads, parsed so that each value knows its place."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._anchors: dict[str, _Node] = {}
        events = yaml.parse(_UNPARSABLE.sub(" ", text), yaml.BaseLoader)
        first = next(event for event in events if isinstance(event, yaml.MappingStartEvent))
        self._root = self._read(first, events)

    def _read(self, event: Any, events: Iterator[Any]) -> _Node:
        node = _Node(event, _end_of(event))
        if isinstance(event, yaml.AliasEvent):
            node.target = self._anchors[str(event.anchor)]
            return node
        if isinstance(event, yaml.CollectionStartEvent):
            while not isinstance(inner := next(events), yaml.CollectionEndEvent):
                node.items.append(self._read(inner, events))
            node.end = node.items[-1].end if node.is_block else _end_of(inner)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def changed(self, node: Node, key: str, value: Any) -> str:
        """Return the text with one of a node's parameters changed, and nothing else."""
        trail, rest = self._place(node, key)
        # Whatever shares this part of the file must first get a copy of its own.
        aliases = [n for n in self._root.walk() if any(n.target is step for step in trail)]
        if shared := [step for step in trail if step.target][:1] or aliases:
            text = self._applied([_Edit(n.start, n.end, _copy_of(n)) for n in shared])
            return _Document(text).changed(node, key, value)
        if rest:
            return self._applied([self._added(trail[-1], rest, value)])
        return self._applied(self._set(trail[-1], value))

    def _place(self, node: Node, key: str) -> tuple[list[_Node], str]:
        """Return the trail to the key, or to its closest group with the rest of the key.

        The last section to give a key wins. Of that one and those after it, the one with the
        fewest wildcards is taken, since other nodes may read the rest.
        """
        sections = [s for s in _sections([self._root], "") if node.reads(s[0])]
        options: list[tuple[int, list[_Node], str]] = []
        for name, section in sections or [("", [self._root])]:
            for trail, rest in _places(section, key):
                if not rest:
                    options.clear()
                options.append((name.count("*"), trail, rest))
        return min(reversed(options), key=lambda option: (option[0], len(option[2])))[1:]

    def _applied(self, edits: list[_Edit]) -> str:
        text = self._text
        for start, end, new in sorted(edits, reverse=True):
            text = text[:start] + new + text[end:]
        return text

    def _set(self, node: _Node, value: Any) -> list[_Edit]:
        """Change the numbers where they stand if there are as many, to keep a matrix's rows."""
        numbers = [match.group() for match in _NUMBER.finditer(_flow(value))]
        spans = [span for part in node.walk() for span in self._numbers_in(part)]
        is_shared = any(part.target or part.event.anchor for part in list(node.walk())[1:])
        if len(spans) == len(numbers) and not is_shared:
            # All or none, since ROS refuses a list that mixes integers and reals.
            return [_Edit(*span, number) for span, number in zip(spans, numbers, strict=True)]
        start = self._content_start(node)
        if node.is_block:  # its dashes may stand level with the key
            return [_Edit(start, node.end, f"  {_flow(value)}")]
        return [_Edit(start, node.end, " " * (start == node.end) + _flow(value))]

    def _content_start(self, node: _Node) -> int:
        """Skip an anchor or a tag."""
        properties = _PROPERTIES.match(self._text, node.start, node.end)
        return properties.end() if properties else node.start

    def _numbers_in(self, node: _Node) -> Iterator[tuple[int, int]]:
        if isinstance(node.event, yaml.ScalarEvent):
            start = self._content_start(node)
            if node.event.style in ("|", ">"):
                start = self._text.index("\n", start)
            yield from (match.span() for match in _NUMBER.finditer(self._text, start, node.end))

    def _added(self, mapping: _Node, key: str, value: Any) -> _Edit:
        entry = f"{key if _BARE_KEY.fullmatch(key) else json.dumps(key)}: {_flow(value)}"
        if not mapping.items:
            return _Edit(mapping.end - 1, mapping.end - 1, entry)
        end = mapping.items[-1].end
        if not mapping.is_block:
            return _Edit(end, end, f", {entry}")
        line_end = (self._text + "\n").index("\n", len(self._text[:end].rstrip()))
        indent = " " * mapping.items[0].event.start_mark.column
        return _Edit(line_end, line_end, f"\n{indent}{entry}")


def _end_of(event: Any) -> int:
    return int(event.end_mark.index)


def _sections(trail: list[_Node], name: str) -> Iterator[tuple[str, list[_Node]]]:
    """Yield the node name of each `ros__parameters`, and the way down to it."""
    for key, inner in _entries(trail):
        if key == "ros__parameters":
            yield name, inner
        else:
            yield from _sections(inner, f"{name}/{key}")


def _entries(trail: list[_Node]) -> Iterator[tuple[str, list[_Node]]]:
    """Yield each key of the mapping that ends a trail, with its own trail. Merged ones first."""
    if target := trail[-1].target:
        yield from _entries([*trail, target])
    for key, value in sorted(trail[-1].pairs(), key=lambda pair: pair[0] != "<<"):
        if key != "<<":
            yield key, [*trail, value]
            continue
        for parent in [value] if value.target or value.is_mapping else value.items[::-1]:
            yield from _entries([*trail, parent])


def _places(trail: list[_Node], key: str) -> Iterator[tuple[list[_Node], str]]:
    """Yield the trails to a dotted key and to the groups above it, with what is left of the key."""
    if (trail[-1].target or trail[-1]).is_mapping:
        yield trail, key
    for name, inner in _entries(trail):
        if name == key:
            yield inner, ""
        elif key.startswith(f"{name}."):
            yield from _places(inner, key[len(name) + 1 :])


def _copy_of(node: _Node) -> str:
    """Return a value on one line, with no anchors or aliases."""
    if node.target:
        return _copy_of(node.target)
    if node.is_mapping:
        pairs = zip(node.items[::2], node.items[1::2], strict=True)
        return "{" + ", ".join(f"{_copy_of(key)}: {_copy_of(value)}" for key, value in pairs) + "}"
    if isinstance(node.event, yaml.SequenceStartEvent):
        return "[" + ", ".join(map(_copy_of, node.items)) + "]"
    text: str = node.event.value
    is_bare = not node.event.style and not re.search(r"[,\[\]{}:\n]", text)
    return text if is_bare else json.dumps(text, ensure_ascii=False)


def _flow(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str):
        return json.dumps(value)
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))  # to PyYAML, 1e-09 is text
