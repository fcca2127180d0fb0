"""Decompression that gives what it can of a stream that was cut short."""

from __future__ import annotations

import importlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from kf_node.offline.bags.contents import BLOCK_BYTES, DamageError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def decompress(data: bytes, method: str) -> bytes:
    """Return the plain bytes of a chunk or a message."""
    if method in ("", "none"):
        return data
    if method == "zstd":
        decompressor, failure = _zstd().ZstdDecompressor(), _zstd().ZstdError
    elif method == "lz4":
        decompressor = importlib.import_module("lz4.frame").LZ4FrameDecompressor()
        failure = RuntimeError
    elif method == "bz2":
        decompressor, failure = importlib.import_module("bz2").BZ2Decompressor(), OSError
    else:
        raise DamageError(f"unknown compression {method!r}")
    try:
        return bytes(decompressor.decompress(data))
    except failure as error:
        raise DamageError(str(error)) from None


def decompress_file(source: Path, target: Path) -> None:
    """Unpack a zstd file as far as it goes. The reader of the result notices an early end."""
    zstd = _zstd()
    with zstd.open(source) as packed, target.open("wb") as plain:  # noqa: SIM117
        with suppress(EOFError, zstd.ZstdError):
            while piece := packed.read1(BLOCK_BYTES):
                plain.write(piece)


def _zstd() -> Any:
    """Return the module that rosbags depends on: the standard one, or its backport."""
    package = "compression" if sys.version_info >= (3, 14) else "backports"
    return importlib.import_module(f"{package}.zstd")
