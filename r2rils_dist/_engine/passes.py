"""The passes that both forms of R2RILS make: the start's products, errors, and sums by line."""

from __future__ import annotations

import math

import numpy as np

from .._kernels import layout, residual, start
from .engine import Engine
from .rows import RowFactor
from .shard import BlockData
from .tree import Sums
from .work import Operand, Pass, RowOperand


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


def gram_product(engine: Engine, rows: RowFactor, col_bias: Operand, Z: np.ndarray) -> np.ndarray:
    """``WeightedEntries.gram`` of a padded Z, where ``rows`` holds each row's bias and weight."""
    return np.asarray(engine.rows.sweep(Pass("svd-start", _power_step, (rows, col_bias, Z)))[0][0])


def _power_step(block: BlockData, R: np.ndarray, col_bias: np.ndarray, Z: np.ndarray) -> Sums:
    product, Y = (Z[:0], block.out) if block.out.shape[1] else (layout.zeros(Z.shape, Z.dtype), Z[:0])
    start.power_step(block.entries, R, col_bias, Z, product, Y, layout.width_of(Z))
    return (product,)


def squared_error(
    engine: Engine,
    rows: RowFactor | RowOperand,
    C: np.ndarray,
    mask: np.ndarray,
    *,
    held: bool = False,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> tuple[float, float]:
    """The squared error of padded factors on the training or the held-out entries, and their weight."""
    ((total, mass),), _ = engine.rows.sweep(Pass("error", _error, (rows, C, mask, held, limits)))
    return float(total), float(mass)


def _error(
    block: BlockData, R: np.ndarray, C: np.ndarray, mask: np.ndarray, held: bool, limits: tuple[float, float]
) -> Sums:
    entries = block.held if held else block.entries
    assert entries is not None
    low, high = map(C.dtype.type, limits)
    total = residual.squared_error(entries, R, C, mask, low, high, C[:0], layout.width_of(C))
    return (np.array([total, entries.masses().sum()]),)


def error_in_own_units(engine: Engine, rows: RowFactor, C: np.ndarray, mask: np.ndarray) -> float:
    """The training RMSE in the data's unit, where each line has a scale of its own."""
    assert engine.view.units is not None
    largest = float(engine.view.units.scale.max())
    ((total, mass),), _ = engine.rows.sweep(Pass("error", _error_in_own_units, (rows, C, mask, largest)))
    return largest * math.sqrt(total / mass)


def _error_in_own_units(
    block: BlockData, R: np.ndarray, C: np.ndarray, mask: np.ndarray, largest: float
) -> Sums:
    entries = block.entries
    weights = (block.scales() / largest) ** 2 * (entries.weights if len(entries.weights) else 1)
    scaled = block._replace(entries=entries._replace(weights=weights.astype(C.dtype)))
    return (np.array([_error(scaled, R, C, mask, False, (-np.inf, np.inf))[0][0], entries.masses().sum()]),)


def column_grams(engine: Engine, rows: RowFactor, mask: np.ndarray, lanes: int, n: int) -> np.ndarray:
    """``Σ_i w_ij u_i u_iᵀ`` for each column j."""
    (M,), _ = engine.rows.sweep(Pass("column-grams", _column_grams, (rows, mask, lanes, n)))
    return np.asarray(M[:, :, :lanes])


def _column_grams(block: BlockData, R: np.ndarray, mask: np.ndarray, lanes: int, n: int) -> Sums:
    M = layout.zeros((n, lanes, mask.shape[1]), mask.dtype)
    residual.add_column_grams(block.entries, R, mask, mask[:0], M[:0], M, layout.width_of(mask))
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
    pattern, width = block.entries.pattern(), layout.width_of(C)
    start.pattern_step(pattern, C, C[:0], block.out)
    col_sums, zero = layout.zeros(C.shape, C.dtype), C.dtype.type(0)
    residual.squared_error(pattern, R, C, mask, zero, zero, col_sums, width)  # each error is 1
    return (col_sums,)
