"""Ingest's second stage: give each run's entries their positions, and share them out among the blocks."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._ids import Ids
from ..blocks import Outline, offsets, stored_weights
from ..resources import Resources
from ..twins import loops_for
from .runs import BYTES_AN_ENTRY, CodedRun
from .spill import Parcel, Spill


class _Placed(NamedTuple):
    """A run's rows or columns, once positions exist."""

    codes: np.ndarray
    used: np.ndarray  # the codes that occur, ascending
    counts: np.ndarray  # of these
    positions: np.ndarray  # of these

    def table(self, *columns: np.ndarray) -> np.ndarray:
        """Facts about the codes that occur, laid out for look-up by code."""
        by_code = np.zeros((int(self.used[-1]) + 1, len(columns)), np.uint32)
        for k, column in enumerate(columns):
            by_code[self.used, k] = column
        return by_code


def _unpacked(run: CodedRun, side: int, ids: Ids) -> _Placed:
    codes, data = (run.parcel.loader(2 * side + k)() for k in range(2))
    table = pa.ipc.open_stream(pa.py_buffer(data)).read_all()
    return _Placed(codes, table["code"].to_numpy(), table["count"].to_numpy(), ids.positions(table["id"]))


def partition_runs(
    runs: list[CodedRun], outline: Outline, starts: np.ndarray, spill: Spill, resources: Resources
) -> list[Parcel]:
    """For each run, its entries in block 0, in block 1, ...; each in the order of the input."""
    shared = (
        outline.row_ids,
        outline.col_ids,
        outline.transposed,
        outline.entry_type,
        outline.weight_unit,
        starts,
        spill,
    )
    task_bytes = max((run.facts.length for run in runs), default=0) * BYTES_AN_ENTRY
    parcels = []
    for k, parcel in enumerate(
        resources.map(_partition, runs, label="partition", task_bytes=task_bytes, shared=shared)
    ):
        parcels.append(parcel)
        spill.discard(runs[k].parcel)
    return parcels


def _partition(
    run: CodedRun,
    row_ids: Ids,
    col_ids: Ids,
    transposed: bool,
    entry_type: np.dtype,
    weight_unit: float | None,
    starts: np.ndarray,
    spill: Spill,
) -> Parcel:
    rows, cols = _unpacked(run, int(transposed), row_ids), _unpacked(run, int(not transposed), col_ids)
    values, fields = run.parcel.loader(4)().astype(entry_type["value"], copy=False), entry_type.names or ()
    weights = times = None
    if weight_unit is not None:
        weights = run.parcel.loader(5)()
        weights = stored_weights(weights, weight_unit) if entry_type["weight"] == np.float32 else weights
    if "time" in fields:
        times = run.parcel.loader(5 + (weights is not None))().astype(entry_type["time"], copy=False)
    blocks = np.searchsorted(starts[1:], rows.positions, side="right")
    bounds = offsets(np.bincount(blocks, rows.counts, len(starts) - 1).astype(np.int64))
    tables = rows.table(rows.positions, blocks), cols.table(cols.positions)
    entries = np.empty(len(values), entry_type)
    loops_for(len(values)).partition(
        rows.codes, cols.codes, values, weights, times, *tables, bounds[:-1].copy(), entries
    )
    return spill.put([entries[a:b] for a, b in pairwise(bounds.tolist())])
