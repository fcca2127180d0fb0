"""The two sides of a translation: the keys still to be read, and the config so far."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from kf_node.config.building import Tree
from kf_node.config.robot_localization.keys import Unneeded
from kf_node.errors import ParameterError, suggestion
from kf_node.parameters import Names, Numbers, converted

# The origins of native parameters that no one key asked for.
ALIKE = "as robot_localization behaves"
IMPLIED = ""


@dataclass
class Draft:
    """Native parameters by their dotted names, where each came from, and what to tell the user."""

    parameters: Tree = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def put(self, key: str, value: Any, origin: str = IMPLIED) -> None:
        """Set a parameter, unless the value is None. A mapping sets one for each of its keys."""
        if isinstance(value, Mapping):
            for name, item in value.items():
                self.put(f"{key}.{name}", item, origin)
        elif value is not None:
            self.parameters[key] = list(value) if isinstance(value, tuple) else value
            self.origins[key] = origin

    def remove(self, key: str) -> None:
        """Unset a parameter, or a whole group."""
        for name in [name for name in self.parameters if f"{name}.".startswith(f"{key}.")]:
            del self.parameters[name], self.origins[name]

    def note(self, keys: str | Iterable[str], text: str) -> None:
        """Tell the user something about one key, or about several if there are any."""
        if named := keys if isinstance(keys, str) else ", ".join(keys):
            self.notes.append(f"{named}: {text}")


class Unread:
    """Reading a key takes it away, so that whatever is left can be reported."""

    def __init__(self, parameters: Mapping[str, Any], label: str = "") -> None:
        self.values = dict(parameters)
        self.label = label

    def _take(self, key: str, kind: Any) -> Any:
        if key not in self.values:
            return None
        with ParameterError.under(self.label + key):
            return converted(kind, self.values.pop(key))

    def flag(self, key: str, *, default: bool = False) -> bool:
        """Take true or false."""
        return bool(self._take(key, bool)) if key in self.values else default

    def number(self, key: str) -> float | None:
        """Take a number."""
        value: float | None = self._take(key, float)
        return value

    def numbers(self, key: str) -> Numbers | None:
        """Take a list of numbers, which may be written as rows."""
        value = self.values.get(key)
        if isinstance(value, list) and all(isinstance(row, list) for row in value):
            self.values[key] = [item for row in value for item in row]
        numbers: Numbers | None = self._take(key, Numbers)
        return numbers

    def text(self, key: str, default: str = "") -> str:
        """Take a name."""
        return str(self._take(key, str)) if key in self.values else default

    def mask(self, key: str) -> list[bool]:
        """Take a list of true and false, or of 1 and 0."""
        flags = self.values.pop(key, [])
        if not isinstance(flags, list | tuple):
            raise ParameterError(key, f"expected a list of true and false, got {flags!r}.")
        with ParameterError.under(key):
            return [bool(flag) if flag in (0, 1) else converted(bool, flag) for flag in flags]

    def discard(self, keys: Iterable[str]) -> list[str]:
        """Take these keys unread, and return those that were there."""
        return [self.label + key for key in list(keys) if self.values.pop(key, None) is not None]

    def report(self, draft: Draft, unneeded: Mapping[str, Unneeded], known: Names) -> None:
        """Say why each key that is left has no effect."""
        by_reason: dict[str, list[str]] = {}
        for key, value in self.values.items():
            if key not in unneeded:
                hint = suggestion(key, known, cutoff=0.8)
                reason = f"robot_localization ignores it too.{hint}"
            elif value != unneeded[key].harmless:
                reason = f"{unneeded[key].reason}."
            else:
                continue
            by_reason.setdefault(reason, []).append(self.label + key)
        for reason, keys in by_reason.items():
            draft.note(keys, f"no effect: {reason}")
