"""The passes other than Step I's: counts, biases, the start's products, errors and column equations.

Only plain functions are sent to workers: a compiled one would arrive without its disk cache.
"""

from __future__ import annotations

import numpy as np

from .._kernels import layout, residual, start
from .engine import Engine
from .shard import BlockData
from .tree import Sums
from .work import Operand, Pass, RowOperand


def training_counts(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """The entries of each row and each column that are not held out."""
    if not engine.view.held_share:
        return engine.matrix.row_counts, engine.matrix.col_counts
    (cols,), rows = engine.run(Pass("count", _count_held, (engine.matrix.shape[1],), 1))
    return engine.matrix.row_counts - rows[:, 0].astype(np.int64), engine.matrix.col_counts - cols.astype(
        np.int64
    )


def _count_held(block: BlockData, n: int) -> Sums:
    assert block.held is not None
    block.out[:, 0] = np.diff(block.held[0])
    return (np.bincount(block.held[1], minlength=n),)


def row_biases(engine: Engine, col_bias: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The best row biases given the columns', and each column's sum of what they leave."""
    (col_sums,), rows = engine.run(Pass("biases", _row_biases, (col_bias, penalty), 1))
    return rows[:, 0], col_sums


def _row_biases(block: BlockData, col_bias: np.ndarray, penalty: float) -> Sums:
    col_sums = np.zeros(len(col_bias))
    start.row_biases(*block.entries[:3], col_bias, penalty, block.out.reshape(-1), col_sums)
    return (col_sums,)


class WeightedEntries:
    """Products with E, the entries less their biases, and a diagonal matrix D of row weights."""

    def __init__(
        self, engine: Engine, row_bias: np.ndarray, col_bias: np.ndarray, weights: np.ndarray
    ) -> None:
        self._engine, self._dtype = engine, engine.view.dtype
        rows = np.stack([row_bias, weights], axis=1, dtype=self._dtype, casting="same_kind")
        self._operands = RowOperand(rows), Operand(col_bias.astype(self._dtype))

    def gram(self, Z: np.ndarray) -> np.ndarray:
        """``Eᵀ D E Z``"""
        return np.asarray(self._run(Z, 0)[0][0][:, : Z.shape[1]])

    def times(self, Z: np.ndarray) -> np.ndarray:
        """``D E Z``"""
        return self._run(Z, layout.padded_width(Z.shape[1]))[1][:, : Z.shape[1]]

    def _run(self, Z: np.ndarray, out_width: int) -> tuple[Sums, np.ndarray]:
        Z = layout.padded(Z, layout.padded_width(Z.shape[1]), self._dtype)
        return self._engine.run(Pass("svd-start", _power_step, (*self._operands, Z), out_width))


def _power_step(block: BlockData, R: np.ndarray, col_bias: np.ndarray, Z: np.ndarray) -> Sums:
    product, Y = (Z[:0], block.out) if block.out.shape[1] else (layout.zeros(Z.shape, Z.dtype), Z[:0])
    start.power_step(*block.entries[:3], R, col_bias, Z, product, Y, layout.width_of(Z))
    return (product.astype(np.float64, copy=False),)


def squared_error(
    engine: Engine,
    rows: RowOperand,
    C: np.ndarray,
    mask: np.ndarray,
    *,
    held: bool = False,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> tuple[float, int]:
    """The squared error of padded factors on the training or the held-out entries, and their number."""
    (total, count), _ = engine.run(Pass("error", _error, (rows, C, mask, held, limits, False))).sums
    return float(total), int(count)


def column_gradient(engine: Engine, rows: RowOperand, C: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """``Σ_i e_ij u_i`` for each column j."""
    return np.asarray(
        engine.run(Pass("gradient", _error, (rows, C, mask, False, (-np.inf, np.inf), True))).sums[1]
    )


def _error(
    block: BlockData,
    R: np.ndarray,
    C: np.ndarray,
    mask: np.ndarray,
    held: bool,
    limits: tuple[float, float],
    with_gradient: bool,
) -> Sums:
    entries = block.held if held else block.entries
    assert entries is not None
    gradient = layout.zeros(C.shape, C.dtype) if with_gradient else C[:0]
    low, high = map(C.dtype.type, limits)
    total = residual.squared_error(*entries[:3], R, C, mask, low, high, gradient, layout.width_of(C))
    return np.array([total, len(entries[1])]), gradient


def column_grams(
    engine: Engine, rows: RowOperand, mask: np.ndarray, lanes: int, columns: range
) -> np.ndarray:
    """``Σ_i u_i u_iᵀ`` for each of some columns."""
    (M,) = engine.run(Pass("column-grams", _column_grams, (rows, mask, lanes, columns))).sums
    return np.asarray(M[:, :, :lanes])


def _column_grams(block: BlockData, R: np.ndarray, mask: np.ndarray, lanes: int, columns: range) -> Sums:
    M = layout.zeros((len(columns), lanes, mask.shape[1]), mask.dtype)
    indptr, indices, _ = block.entries[:3]
    residual.add_column_grams(
        indptr, indices, R, mask, mask[:0], M[:0], columns.start, M, layout.width_of(mask)
    )
    return (M,)


def observed_sums(
    engine: Engine, R: np.ndarray, C: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row the sum of C over its columns, and for each column the sum of R over its rows."""
    (col_sums,), row_sums = engine.run(
        Pass("observed-sums", _observed_sums, (RowOperand(R), C, mask), C.shape[1])
    )
    return row_sums, col_sums


def _observed_sums(block: BlockData, R: np.ndarray, C: np.ndarray, mask: np.ndarray) -> Sums:
    indptr, indices, values = block.entries[:3]
    pattern, width = (indptr, indices, np.ones_like(values)), layout.width_of(C)
    unweighted = np.tile(np.array([0, 1], C.dtype), (len(R), 1))
    start.power_step(*pattern, unweighted, np.zeros(len(C), C.dtype), C, C[:0], block.out, width)
    col_sums, zero = layout.zeros(C.shape, C.dtype), C.dtype.type(0)
    residual.squared_error(*pattern, R, C, mask, zero, zero, col_sums, width)  # each error is 1
    return (col_sums,)
