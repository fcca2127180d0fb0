"""A whole state and its covariance as a std_msgs/Float64MultiArray.

The data are the stamp's seconds and nanoseconds, which `data_offset` skips, and then a matrix of
n + 1 rows by n columns: the state, with the rows of its covariance below. Each dimension's label
names its entries as one line of CSV, such as "x,px,py" for the rows and "px,py" for the columns.
"""

import csv
import io
from collections.abc import Sequence
from functools import lru_cache
from struct import Struct
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kf_node.messages.cdr import SECOND, Buffer, MalformedMessage, array_prefix, checked, read_array

_STAMP_SIZE = 2
_pack_stamp = Struct("<2d").pack


class State(NamedTuple):
    """What the node publishes on `~/state`."""

    stamp: int
    names: tuple[str, ...]
    x: NDArray[np.float64]
    P: NDArray[np.float64]


def encode_state(stamp: int, names: Sequence[str], x: ArrayLike, P: ArrayLike) -> bytes:
    """Serialise n named states and their n by n covariance."""
    n = len(names)
    state, covariance = np.asarray(x, "<f8").reshape(n), np.asarray(P, "<f8").reshape(n, n)
    time = _pack_stamp(*divmod(stamp, SECOND))
    return _prefix(tuple(names)) + time + state.tobytes() + covariance.tobytes()


@checked
def decode_state(data: Buffer) -> State:
    """The inverse of `encode_state`. Raises MalformedMessage for any other array."""
    labels, offset, values = read_array(data, "d")
    names = _names(labels[1]) if len(labels) == 2 else ()
    n = len(names)
    if not names or offset != _STAMP_SIZE or len(values) != offset + (n + 1) * n:
        raise MalformedMessage("the array is not laid out as a state and its covariance")
    seconds, nanoseconds = values[:offset]
    if not (seconds.is_integer() and nanoseconds.is_integer()):
        raise MalformedMessage("the array does not begin with a stamp")
    rows = np.array(values[offset:]).reshape(n + 1, n)
    return State(int(seconds) * SECOND + int(nanoseconds), names, rows[0], rows[1:])


@lru_cache(maxsize=16)
def _prefix(names: tuple[str, ...]) -> bytes:
    n = len(names)
    dimensions = [(_label(("x", *names)), n + 1, (n + 1) * n), (_label(names), n, n)]
    return array_prefix(dimensions, _STAMP_SIZE, _STAMP_SIZE + (n + 1) * n, "d")


def _label(names: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(names)
    return line.getvalue().removesuffix("\r\n")


def _names(label: str) -> tuple[str, ...]:
    try:
        return tuple(next(csv.reader([label])))
    except csv.Error:
        return ()
