"""The facts that ``info`` shows of a store, in the user's orientation and as plain JSON values."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .._readers.times import spelled
from .blocks import whole_number
from .contents import Contents


def describe(contents: Contents, rank: int | None) -> dict[str, Any]:
    matrix, left_out, folder = contents
    sides = matrix.row_counts, matrix.col_counts
    row_counts, col_counts = sides[::-1] if matrix.transposed else sides
    m, n, entries = len(row_counts), len(col_counts), matrix.n_entries
    warnings = []
    if matrix.groups > 1:
        warnings.append(
            f"The rows and columns fall into {matrix.groups:,} disconnected groups that share no entries, so "
            "the data cannot determine a prediction across two groups. Fit each apart, or add entries."
        )
    facts: dict[str, Any] = {
        "rows": m,
        "cols": n,
        "entries": entries,
        "blocks": len(matrix.loaders),
        "density": entries / (m * n),
        "values": dict(zip(("mean", "std", "min", "max"), matrix.values, strict=True)),
        "row_counts": _spread(row_counts),
        "col_counts": _spread(col_counts),
        "groups": matrix.groups,
        **left_out._asdict(),
        "bytes": None if folder is None else folder.size(),
    }
    if matrix.mean_weight is not None:
        facts["mean_weight"] = matrix.mean_weight * matrix.weight_unit
    if times := matrix.times:
        first, last = (spelled(time, times.kind) for time in (times.first, times.last))
        facts["times"] = {"first": first, "last": last, "events": times.n_events}
    if rank is not None:
        rank = whole_number("rank", rank, 1)
        if rank > min(m, n):
            raise InputError(f"rank {rank} is above the smaller side of {m:,} x {n:,}. Lower it.")
        oversampling = entries / (rank * (m + n - rank))
        thin_rows, thin_cols = (int(np.count_nonzero(counts < rank)) for counts in (row_counts, col_counts))
        facts.update(
            rank=rank, oversampling=oversampling, rows_below_rank=thin_rows, cols_below_rank=thin_cols
        )
        if oversampling < 1:
            warnings.append(
                f"At rank {rank} there are more unknowns than entries. Lower the rank, or fit with a ridge."
            )
    return facts | {"warnings": warnings}


def _spread(counts: np.ndarray) -> dict[str, float]:
    return {
        "min": int(counts.min()),
        "median": float(np.median(counts)),
        "mean": float(counts.mean()),
        "max": int(counts.max()),
        "empty": int(np.count_nonzero(counts == 0)),
    }
