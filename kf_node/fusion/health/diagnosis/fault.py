"""What a check finds, in words for the user and as settings for `kf init`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from kf_node.parameters import Names, Numbers

Setting = str | bool | float | Names | Numbers


class Fault(NamedTuple):
    """`settings` are the sensor's keys that correct it: none, if the evidence leaves a choice."""

    evidence: str
    advice: str
    settings: Mapping[str, Setting]

    @property
    def text(self) -> str:
        """The whole finding."""
        return f"{self.evidence}. {self.advice}"


def correctable(evidence: str, lead: str = "Set", **settings: Setting) -> Fault:
    """Return a fault whose advice is to use these settings."""
    return Fault(evidence, f"{lead} {quoted(settings)}.", settings)


def quoted(settings: Mapping[str, Setting]) -> str:
    """Return settings as lines of config within a sentence."""
    return ", ".join(f"`{key}: {_yaml(value)}`" for key, value in settings.items())


def _yaml(value: Setting) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    return str(value).lower() if isinstance(value, str | bool) else f"{value:g}"
