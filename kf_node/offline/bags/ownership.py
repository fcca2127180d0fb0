"""Tell the bags that kf wrote, which it may replace, from recordings, which it may not."""

from __future__ import annotations

import re
from pathlib import Path

from kf_node.offline.bags import mcap, ros1, sqlite
from kf_node.offline.bags.compression import ZSTD_MAGIC
from kf_node.offline.bags.contents import read_span
from kf_node.offline.bags.layout import METADATA, STORAGE_NAME

MARK_KEY, MARK_VALUE = "written_by", "kf_node"  # An entry of the metadata's custom data.

_MARK = re.compile(rf"^ *custom_data:\n +{MARK_KEY}: {MARK_VALUE}$".encode(), re.MULTILINE)


def is_part_of_a_bag(path: Path) -> bool:
    """Say whether a file is a bag's storage or metadata, by its name or its first bytes."""
    if not path.is_file():
        return False
    opening = read_span(path, 0, 64)
    if path.name == METADATA or b"rosbag2_bagfile_information" in opening:
        return True
    magics = (mcap.MAGIC, sqlite.MAGIC, ros1.MAGIC, ZSTD_MAGIC)
    return opening.startswith(magics) or bool(opening and STORAGE_NAME.fullmatch(path.name))


def is_our_bag(path: Path) -> bool:
    """Say whether a path is a whole bag that holds only what BagWriter wrote."""
    if not path.is_dir():
        return not _is_listed(path) and _storage_is_marked(path)
    metadata = path / METADATA
    others = [entry for entry in path.iterdir() if entry != metadata]
    return (
        metadata.is_file()
        and bool(_MARK.search(read_span(metadata, 0, 2**20)))
        and len(others) == 1
        and others[0].is_file()
        and _storage_is_marked(others[0])
    )


def _is_listed(file: Path) -> bool:
    metadata = file.with_name(METADATA)
    return metadata.is_file() and bytes(Path(file.name)) in read_span(metadata, 0, 2**20)


def _storage_is_marked(file: Path) -> bool:
    storage = sqlite if read_span(file, 0, 16) == sqlite.MAGIC else mcap
    return bool(_MARK.search(storage.read_metadata(file)))
