"""Going through a long array a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator


def row_slices(length: int, height: int) -> Iterator[slice]:
    """Slices of ``height`` rows, and at least one, that cover ``length`` rows. The last may be shorter."""
    height = max(1, height)
    return (slice(start, min(start + height, length)) for start in range(0, length, height))
