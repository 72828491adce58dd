"""The error of a model on test entries, part by part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError, warn
from ..._readers.source import Batch, Source
from ..._runtime.machine import memory_budget
from ..._runtime.parallel import ordered_map, resolve_client
from ..predictor import Predictor, Unknown

_THREAD_BYTES = 192 << 20  # a reader's buffers, one batch, and its predictions
_SENT_BYTES = 128 << 20  # a larger model costs a cluster more to receive and hold than its reading saves


@dataclass(frozen=True)
class Evaluation:
    """The error over ``count`` test entries. ``unknown`` of them have an id that the model lacks."""

    rmse: float
    mae: float
    count: int
    unknown: int


def evaluate(predictor: Predictor, source: Source, client: Any, memory: float | str | None) -> Evaluation:
    client = resolve_client(client)
    if not source.portable or len(source.parts) < 2 or predictor.in_pieces or predictor.nbytes > _SENT_BYTES:
        client = None
    threads = max(1, (memory_budget(memory) - predictor.nbytes) // _THREAD_BYTES)
    unit = max(abs(predictor.values.low), abs(predictor.values.high)) or 1.0  # so that no square overflows
    sums, unknown = np.zeros(3), Unknown()
    for more, new in ordered_map(
        _sums, list(source.parts), client, label="evaluate", threads=threads, shared=(predictor, unit)
    ):
        sums, unknown = sums + more, unknown.plus(new)
    squared, absolute, bad_lines = sums.tolist()
    count = unknown.total
    if count == 0:
        raise InputError(
            f"{source.name} holds no entries to evaluate on. Give rows, columns and their values."
        )
    if bad_lines:
        warn(f"Skipped {int(bad_lines):,} bad lines of {source.name}.")
    predictor.warn_of(unknown)
    return Evaluation(unit * math.sqrt(squared / count), unit * absolute / count, count, unknown.pairs)


def _sums(
    part: Callable[[], Iterator[Batch]], predictor: Predictor, unit: float
) -> tuple[np.ndarray, Unknown]:
    sums, unknown = np.zeros(3), Unknown()
    for batch in part():
        i, j, new = predictor.located(batch.rows, batch.cols)
        errors = np.abs(predictor.predict(i, j) - batch.values) / unit
        sums += np.square(errors).sum(), errors.sum(), batch.bad_lines
        unknown = unknown.plus(new)
    return sums, unknown
