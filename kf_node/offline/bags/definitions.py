"""Messages by their definitions, through rosbags. Importing this is slow, so it is done late."""

from __future__ import annotations

from functools import cache
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
from rosbags.typesys.store import Typestore

from kf_node.errors import UserError

_HEADER = "std_msgs/msg/Header"
_IDL_SEPARATOR = "=" * 80 + "\nIDL: "


def ros1_to_cdr(data: bytes, message_type: str, definition: str) -> bytes:
    """Convert one message. A malformed one comes out empty, for its decoder to drop and count."""
    try:
        return bytes(_store_from(message_type, definition).ros1_to_cdr(data, message_type))
    except SerdeError:
        return b""


def deserialize(data: bytes, message_type: str, definition: str) -> Any:
    """Return an object with the message's fields. Malformed bytes raise ValueError."""
    problem = None
    for store in _candidate_stores(message_type, definition):
        try:
            return store.deserialize_cdr(data, message_type)
        except (SerdeError, IndexError) as error:
            problem = error
    raise ValueError(f"malformed {message_type}: {problem}")


@cache
def _candidate_stores(message_type: str, definition: str) -> list[Typestore]:
    if definition:
        return [_store_from(message_type, definition)]
    # A bag without definitions is most likely Humble's. A few types have grown since, like Range.
    standard = (get_typestore(Stores.ROS2_HUMBLE), get_typestore(Stores.LATEST))
    if stores := [store for store in standard if message_type in store.types]:
        return stores
    raise UserError(
        f"The bag holds no definition of {message_type}. Add definitions by running "
        "`ros2 bag convert` to MCAP on a machine where that package is installed."
    )


@cache
def _store_from(message_type: str, definition: str) -> Typestore:
    """Each type has its own store, so that two versions of a nested type cannot clash."""
    store = get_typestore(Stores.EMPTY)
    try:
        types = _parse(message_type, definition)
        if _HEADER in types:  # ROS 1's has a sequence number, which the conversion drops.
            types |= get_types_from_msg("builtin_interfaces/Time stamp\nstring frame_id", _HEADER)
        store.register({name: fields for name, fields in types.items() if name not in store.types})
        store.get_msgdef(message_type)
    except (TypesysError, KeyError, SyntaxError, RecursionError):
        raise UserError(
            f"The bag's definition of {message_type} is damaged or incomplete. "
            "Leave its topic out, or record it again."
        ) from None
    return store


def _parse(message_type: str, definition: str) -> dict[str, Any]:
    if not definition.startswith(_IDL_SEPARATOR):
        return dict(get_types_from_msg(definition, message_type))
    types: dict[str, Any] = {}
    for section in definition.split(_IDL_SEPARATOR)[1:]:
        types |= get_types_from_idl(section.partition("\n")[2])
    return types
