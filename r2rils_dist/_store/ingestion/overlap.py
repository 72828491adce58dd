"""Whether what is added to a store is in it already, as when a job is run twice. A sample decides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._readers import Batch
from ..._readers.faults import warn
from ..._readers.times import spelled
from ..blocks import Log
from ..matrix import Matrix

SAMPLE = 256  # lines of each batch
MOST_PROBES = 2**14
# With times, a line is rarely in a store by chance. Without them, a shop's day may well be half repeats.
SHARE_WITH_TIMES, SHARE_WITHOUT = 0.2, 0.98
LEAST_WITHOUT_TIMES = 20  # lines of a batch that is judged apart from the others


def sample_of(batch: Batch, until: float) -> Batch:
    """Lines from all over a batch, and with times only those that are not later than ``until``."""
    lines = np.arange(len(batch.values)) if batch.times is None else np.flatnonzero(batch.times <= until)
    chosen = np.zeros(len(batch.values), bool)
    chosen[lines[:: len(lines) // SAMPLE + 1]] = True
    return batch.only(chosen)


class Probes(NamedTuple):
    """Sampled lines, by their positions in a store; -1 is an id that it lacks."""

    rows: np.ndarray
    cols: np.ndarray
    times: np.ndarray | None
    batches: np.ndarray  # that each is from

    @classmethod
    def of(cls, samples: Sequence[Batch], matrix: Matrix) -> Probes:
        samples = samples[:: sum(len(each.values) for each in samples) // MOST_PROBES + 1]
        sides = [(each.cols, each.rows) if matrix.transposed else (each.rows, each.cols) for each in samples]
        none = np.empty(0, np.int64)
        return cls(
            np.concatenate([none, *(matrix.row_ids.positions(rows) for rows, _ in sides)]),
            np.concatenate([none, *(matrix.col_ids.positions(cols) for _, cols in sides)]),
            np.concatenate([none, *(each.times for each in samples if each.times is not None)])
            if matrix.times
            else None,
            np.repeat(np.arange(len(samples)), [len(each.values) for each in samples] or 0),
        )

    def found_in(self, log: Log, first_row: int) -> np.ndarray:
        rows, found = self.rows - first_row, []
        for k in np.flatnonzero((rows >= 0) & (rows < len(log.indptr) - 1) & (self.cols >= 0)).tolist():
            start, stop = log.indptr[rows[k] : rows[k] + 2]
            line, col = log.indices[start:stop], log.indices.dtype.type(self.cols[k])
            pair = slice(start + line.searchsorted(col), start + line.searchsorted(col, "right"))
            if pair.start < pair.stop and (
                log.times is None or self.times is None or self.times[k] in log.times[pair]
            ):
                found.append(k)
        return np.array(found, np.int64)


def warn_of_overlap(probes: Probes, found: np.ndarray, matrix: Matrix, name: str) -> None:
    """``found`` says which of the probes from the source ``name`` are in the store."""
    if not found.any():
        return
    sizes = np.bincount(probes.batches)
    shares = np.bincount(probes.batches, found) / np.maximum(sizes, 1)
    store = f"the store {matrix.location or 'in memory'}"
    cure = "If they were added before, they now count twice: ingest the original files again, each once."
    if matrix.times is None or probes.times is None:
        if found.mean() >= SHARE_WITHOUT or (shares[sizes >= LEAST_WITHOUT_TIMES] >= SHARE_WITHOUT).any():
            warn(f"{name} adds entries whose pairs are all in {store} already. {cure}")
    elif (shares >= SHARE_WITH_TIMES).any():
        times = probes.times[found]
        first, last = (spelled(float(time), matrix.times.kind) for time in (times.min(), times.max()))
        warn(
            f"{name} adds entries that are in {store} already, with the same ids and times, from about "
            f"{first} to {last}. {cure}"
        )
