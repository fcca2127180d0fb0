"""Formats a block of numbers at once, twice as fast as `%` does one by one.

Each number is put together from pieces of four characters that are looked up in tables, such as
",-1." "2345" "6789" "0123" "e+02". A piece that needs fewer is padded with zero bytes.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from kf_node.arrays import Matrix

_DECIMALS = 12  # resolves a micrometre in a UTM coordinate
_EXPONENTS = range(-290, 309)  # Below these the scale would overflow, so the digits lead with 0.


def _pieces(texts: Iterable[str], width: int = 1) -> NDArray[np.uint32]:
    return np.array(list(texts), dtype=f"S{4 * width}").view(np.uint32).reshape(-1, width).T.copy()


_SCALES = np.array([10.0 ** (_DECIMALS - exponent) for exponent in _EXPONENTS])
_POWERS = _pieces((f"e{exponent:+03d}" for exponent in _EXPONENTS), width=2)
(_HEADS,) = _pieces(f",{sign}{digit}." for sign in ("", "-") for digit in range(10))
(_FOURS,) = _pieces(map("{:04d}".format, range(10_000)))
(_NEWLINE,) = _pieces("\n")


def scientific_lines(values: Matrix) -> list[bytes]:
    """Return each row as a line of text, with a comma before every number."""
    if not np.isfinite(values).all():
        return [b",%.12e" * len(row) % tuple(row) + b"\n" for row in values.tolist()]
    sizes = np.abs(values)
    exponents = np.floor(np.log10(np.where(sizes > 0, sizes, 1.0))).astype(np.intp)
    places = np.maximum(exponents - _EXPONENTS.start, 0)
    digits = np.minimum(np.rint(sizes * _SCALES[places]), 10 ** (_DECIMALS + 1) - 1).astype(
        np.int64
    )
    text = np.zeros((len(values), values.shape[1] * 6 + 1), np.uint32)
    for piece in (3, 2, 1):
        rest = digits // 10_000
        text[:, piece::6], digits = _FOURS[digits - rest * 10_000], rest
    text[:, 0:-1:6] = _HEADS[digits + 10 * (values < 0)]
    text[:, 4::6], text[:, 5::6] = _POWERS[0][places], _POWERS[1][places]
    text[:, -1] = _NEWLINE
    return text.tobytes().translate(None, b"\0").splitlines(keepends=True)
