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


def power_step(
    engine: Engine,
    rows: RowFactor | RowOperand,
    col_bias: Operand,
    Z: np.ndarray,
    half: bool = False,
    limit: float = np.inf,
) -> np.ndarray:
    """``Eᵀ D E Z`` for a padded Z; or, as ``half`` of that, ``D E Z``.

    E is the entries, clipped to ``limit``, less their biases. ``rows`` holds each row's bias, and its weight
    on the diagonal of D.
    """
    work = Pass("svd-start", _power_step, (rows, col_bias, Z, limit), Z.shape[1] * half)
    (product,), image = engine.rows.sweep(work)
    return np.asarray(image.array() if half else product)


def _power_step(block: BlockData, R: np.ndarray, col_bias: np.ndarray, Z: np.ndarray, limit: float) -> Sums:
    product, Y = (Z[:0], block.out) if block.out.shape[1] else (block.zeros(Z.shape, Z.dtype), Z[:0])
    start.power_step(block.entries.clipped(limit), R, col_bias, Z, product, Y)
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
    return (np.array([residual.squared_error(entries, R, C, mask, limits), entries.masses().sum()]),)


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
    M = block.zeros((n, lanes, mask.shape[1]), mask.dtype)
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
    pattern, col_sums = block.entries.pattern(), block.zeros(C.shape, C.dtype)
    start.pattern_step(pattern, C, C[:0], block.out)
    residual.add_column_sums(pattern, R, mask, col_sums)
    return (col_sums,)
