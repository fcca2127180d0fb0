"""What every storage format comes down to: channels, and blocks of messages that load on demand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

BLOCK_BYTES = 2**20  # Where a format has no chunks of its own, messages load this much at a time.

Message = tuple[str, int, bytes]
"""Topic, time of receipt in nanoseconds, serialised message."""


class DamageError(Exception):
    """Part of a file cannot be understood."""


class Channel(NamedTuple):
    """One stream of messages, as the file declares it."""

    topic: str
    message_type: str
    encoding: str  # "cdr", "ros1", or something that we cannot read
    definition: str  # Empty where the format keeps none.


class Block(NamedTuple):
    """A run of stored messages. `load` returns those of the given channels, under given names."""

    start: int
    end: int
    channel_ids: frozenset[int]
    load: Callable[[Mapping[int, str]], list[Message]]


@dataclass
class Contents:
    """The table of contents of one storage file."""

    path: Path
    channels: dict[int, Channel] = field(default_factory=dict)
    counts: Counter[int] = field(default_factory=Counter)
    blocks: list[Block] = field(default_factory=list)
    whole: bool = True

    def add_block(
        self,
        receipts: Iterable[tuple[int, int]],
        load: Callable[[Mapping[int, str]], list[Message]],
    ) -> None:
        """Enter a block that no index describes, from each message's channel and time."""
        if columns := list(zip(*receipts, strict=True)):
            channel_ids, times = columns
            self.counts.update(channel_ids)
            self.blocks.append(Block(min(times), max(times), frozenset(channel_ids), load))


def read_span(path: Path, offset: int, length: int) -> bytes:
    """Return part of a file, or what there is of it. A damaged length costs no memory."""
    with path.open("rb") as file:
        available = file.seek(0, 2) - offset
        if available <= 0:
            return b""
        file.seek(offset)
        return file.read(min(length, available))
