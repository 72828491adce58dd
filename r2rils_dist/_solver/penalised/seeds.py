"""Columns for new components: a rough SVD of the residual, scaled as the start's is."""

from __future__ import annotations

import math

import numpy as np

from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Operand, Pass
from ..._kernels.predictions import predictions
from ..._kernels.start import power_step
from ..terms.objective import Loss
from .problem import Pair, PenalisedProblem
from .start import COUNT_OFFSET, power_iteration
from .tall import cross

_PASSES = 2


def residual_components(
    problem: PenalisedProblem, loss: Loss, Z: Pair, mask: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The column factors of the ``count`` strongest components in what Z leaves of the entries.

    ``problem`` has the new width. Z, its ``mask`` of factors and bias, and the ``loss`` have the old one.
    """
    lanes, weights = problem.lanes, (problem.mass.cols + COUNT_OFFSET) ** -0.5
    fit = Operand((loss, Z.cols, mask))

    def product(basis: np.ndarray) -> np.ndarray:
        (image,), _ = problem.rows.sweep(Pass("seed", _power_step, (Z.rows, problem.mass.rows, fit, basis)))
        return np.asarray(image)

    image = power_iteration(product, weights, lanes, _PASSES, rng)
    fourth_powers, vectors = np.linalg.eigh(cross(image, image))
    fourth_powers = np.maximum(fourth_powers[::-1][:count], 1e-12 * fourth_powers[-1] + 1e-60)
    seeds = image @ (vectors[:, ::-1][:, :count] * fourth_powers ** (1 / 8 - 1 / 2)).astype(lanes.dtype)
    seeds *= weights * math.sqrt(problem.total) / 2
    return seeds


def _power_step(
    block: BlockData, R: np.ndarray, mass: np.ndarray, fit: tuple[Loss, np.ndarray, np.ndarray], Z: np.ndarray
) -> Sums:
    loss, C, masks = fit
    entries = loss.working_entries(block.entries, R, C, masks)[0]
    residuals = predictions(entries, R, C, np.stack([masks[0], masks[1:].max(axis=0)]))
    np.subtract(entries.values, residuals, out=residuals)
    rows, product = np.hstack([0 * mass, 1 / (mass + COUNT_OFFSET)]), block.zeros(Z.shape, Z.dtype)
    no_biases = Z[:0].ravel()
    power_step(entries._replace(values=residuals), rows, no_biases, Z, product, Z[:0])
    return (product,)
