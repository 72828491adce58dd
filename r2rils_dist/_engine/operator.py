"""The least-squares operator K of Step I with the rows eliminated, and its adjoint, over all blocks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.residual import add_column_grams, plain_mask
from .._kernels.sweep import Linearisation, sweep
from .engine import Engine
from .shard import BlockData
from .tree import Sums
from .work import Operand, Pass, RowOperand


class Product(NamedTuple):
    """What one pass tells of ``w = γ·y + K z``."""

    norm2: float
    adjoint: np.ndarray | None  # Kᵀ w
    rows: Any = None  # the eliminated unknown A that goes with w: an array, or a handle on one
    blocks: np.ndarray | None = None  # the diagonal blocks of KᵀK, one for each column


class Operator:
    """K at the row factor R. Arguments and adjoints are n x width, with zeros in the padding."""

    def __init__(self, engine: Engine, R: np.ndarray, at: Linearisation) -> None:
        self.engine, self.at = engine, at
        shared = Operand(at)
        self.operands = (RowOperand(R), shared, shared.token)  # how a pass at this operator begins

    def apply(
        self, gamma: float, z: np.ndarray, *, adjoint: bool = True, rows: bool = False, blocks: bool = False
    ) -> Product:
        width = self.at.V.shape[1]
        args = (*self.operands, gamma, layout.padded(z, width, self.at.V.dtype), adjoint, blocks)
        sums, A = self.engine.run(Pass("lsqr-step", _apply, args, width if rows else 0))
        norm2, Kt_w, M = sums
        return Product(max(norm2, 0.0), Kt_w if adjoint else None, A if rows else None, M if blocks else None)


def _apply(
    block: BlockData,
    R: np.ndarray,
    at: Linearisation,
    key: str,
    gamma: float,
    Z: np.ndarray,
    adjoint: bool,
    blocks: bool,
) -> Sums:
    n, width = at.V.shape
    norm2 = 0.0
    Kt_w = block.zeros((n if adjoint else 0, width), Z.dtype)
    M = block.zeros((n if blocks else 0, at.lanes, width), Z.dtype)
    for rows, entries, roots in block.with_roots(key, at.V, at.penalty, at.lanes):
        A = block.out[rows] if block.out.size else None
        norm2 += sweep(entries, R[rows], at, roots, gamma, Z, Kt_w, A)
        if blocks:
            add_column_grams(entries, R[rows], plain_mask(at.lanes), at.V, roots.T, M, layout.width_of(Z))
    return norm2, Kt_w, M
