"""The column side from which a fit with a penalty begins. The rows follow from it in one pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._engine.passes import power_step
from ..._engine.rows import RowFactor
from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Operand, Pass
from ..._kernels import layout
from ..._kernels import start as kernels
from ..factors import BIAS_PENALTY
from ..lanes import Lanes
from ..method import Start
from ..schedule import InitialEstimates, Schedule
from ..terms.objective import Objective
from .problem import PenalisedProblem
from .tall import cross, orthonormalised, slices_of, summed, turned

_BIAS_PASSES, _MOST_BIAS_PASSES = 2, 12
_SVD_PASSES = 3
COUNT_OFFSET = 10  # keeps rows and columns with few entries from leading the SVD
_LEAST_SPREAD = 1e-6


class Biases(NamedTuple):
    rows: RowFactor | None
    cols: np.ndarray
    spread: float = 1.0  # of what they leave
    penalties: tuple[float, float] = (BIAS_PENALTY, BIAS_PENALTY)


def first_columns(
    problem: PenalisedProblem,
    objective: Objective,
    schedule: Schedule,
    start: Start,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Objective]:
    """The first columns, and the objective under which the fit opens."""
    lanes, n, r = problem.lanes, len(problem.mass.cols), problem.lanes.rank
    if start.learned is not None:
        return lanes.pad(start.learned["C"]), objective.restored(start.learned)
    earlier = start.V is not None and start.col_bias is not None
    biases = Biases(None, np.zeros(n))
    if any(lanes.biased) and (schedule.learns_scales or not earlier):
        biases = _biases(problem, schedule.learns_scales, objective.loss.start_limit)
    C, col_bias = layout.zeros((n, lanes.width), lanes.dtype), biases.cols
    if earlier:
        C[:, :r], col_bias = _in_solver_units(problem, start)
    elif start.V is None and not start.random:
        C = _rough_svd(problem, biases, objective.loss.start_limit, rng)
    else:
        _fill_with_basis(C, r, start.V, rng)
        C *= math.sqrt(biases.spread * n / math.sqrt(r)) * (0.3 if objective.all_cells else 1)
    C[:, r : r + lanes.biased[1]] = col_bias[:, None]

    estimates = InitialEstimates(biases.spread, biases.penalties, cold=start.V is None, continues=earlier)
    objective = objective._replace(prior=schedule.opening(estimates))
    # A lane of zeros would stay zero for ever.
    lengths = np.sqrt(problem.column_squares(C).squares[:r])
    dead = np.flatnonzero(lengths < least_length(problem, objective) / 100)
    C[:, dead] = 0.05 * math.sqrt(biases.spread) * rng.standard_normal((n, len(dead)))
    return C, objective


def _fill_with_basis(C: np.ndarray, r: int, V: np.ndarray | None, rng: np.random.Generator) -> None:
    """Fill C with a basis of V's span, or of a random one. V may be in a unit that C's type cannot hold."""
    largest = (
        np.ones(r) if V is None else np.max([np.abs(V[some]).max(axis=0) for some in slices_of(C)], axis=0)
    )
    for some in slices_of(C):
        lines = rng.standard_normal((len(C[some]), r)) if V is None else V[some]
        C[some, :r] = lines / np.where(largest > 0, largest, 1)
    orthonormalised(C)


def least_length(problem: PenalisedProblem, objective: Objective) -> float:
    """The length of a lane that is only just alive."""
    return 1e-4 * math.sqrt(len(problem.mass.cols) * min(max(objective.prior.ridge, 1e-9), 1))


def lifted(C: np.ndarray, rank: int) -> np.ndarray:
    """Lengthen the lanes that a stronger ridge has shrunk, which would be slow to grow back."""
    lengths, scales = np.linalg.norm(C[:, :rank], axis=0), np.ones(C.shape[1], C.dtype)
    scales[:rank] = np.maximum(0.3 * lengths.max() / np.where(lengths > 0, lengths, np.inf), 1)
    return np.asarray(C * scales)


def _in_solver_units(problem: PenalisedProblem, start: Start) -> tuple[np.ndarray, np.ndarray]:
    view, V, bias = problem.view, np.asarray(start.V), np.asarray(start.col_bias)
    if view.units is None or view.units.of_rows:
        return V / math.sqrt(view.scale), bias / view.scale
    scales = view.units.scale
    return V * math.sqrt(view.scale) / scales[:, None], 0 * bias  # the centres hold their levels


def _biases(problem: PenalisedProblem, learned: bool, limit: float) -> Biases:
    """Find the biases by alternating means. With ``learned`` penalties, even huge ones are removed."""
    mass, biased = problem.mass.cols[:, 0], problem.lanes.biased
    biases, before = Biases(None, np.zeros(len(mass))), math.inf
    for number in range(1, _MOST_BIAS_PASSES + 1):
        work = Pass(
            "biases", _row_biases, (biases.cols, biases.penalties[0] if biased[0] else math.inf, limit), 1
        )
        ((left, row_squares), col_sums), rows = problem.rows.sweep(work)
        left, penalties = max(left / problem.total, _LEAST_SPREAD**2), biases.penalties
        if learned and number > 1:
            sizes = row_squares / problem.masses[0].size, biases.cols @ biases.cols / problem.masses[1].size
            first, second = (left / max(size, left / BIAS_PENALTY) for size in sizes)
            penalties = first, second
        biases = Biases(rows, biased[1] * col_sums / (mass + penalties[1]), math.sqrt(left), penalties)
        if number >= _BIAS_PASSES and not (learned and left < before / 2):
            break
        before = left
    return biases


def _row_biases(block: BlockData, col_bias: np.ndarray, penalty: float, limit: float) -> Sums:
    col_sums, row_bias = block.zeros(col_bias.shape, np.float64), block.out.reshape(-1)
    left = kernels.row_biases(block.entries.clipped(limit), col_bias, penalty, row_bias, col_sums)
    return np.array([left, np.square(row_bias, dtype=np.float64).sum()]), col_sums


def _rough_svd(
    problem: PenalisedProblem, biases: Biases, limit: float, rng: np.random.Generator
) -> np.ndarray:
    """A rough SVD of the entries less their biases, each divided by a power of its lines' masses."""
    lanes, r = problem.lanes, problem.lanes.rank
    power = 0.25 if problem.view.implicit else 0.5
    rows = problem.rows.map(_row_terms, 2, biases.rows, problem.mass.rows, 2 * power)
    col_bias, weights = (
        Operand(biases.cols.astype(lanes.dtype)),
        (problem.mass.cols + COUNT_OFFSET) ** -power,
    )
    product = partial(power_step, problem.engine, rows, col_bias, limit=limit)
    image = power_iteration(product, weights, lanes, _SVD_PASSES, rng)
    # The image of an orthonormal basis has about the squares of the singular values as its own.
    fourth_powers, vectors = np.linalg.eigh(summed(cross, image, image))
    fourth_powers = np.maximum(fourth_powers[::-1][:r], 1e-12 * fourth_powers[-1] + 1e-60)
    matrix = np.zeros((lanes.width, lanes.width))
    matrix[:, :r] = vectors[:, ::-1][:, :r] * fourth_powers ** (1 / 8 - 1 / 2)
    C = turned(image, matrix)
    if problem.view.implicit:
        C /= weights
        C *= 0.6 / math.sqrt(problem.column_squares(C).squares.sum() / len(C))
    else:
        C *= (
            weights * math.sqrt(problem.total) / 2
        )  # half the size, since much of each singular value is noise
    return C


def power_iteration(
    product: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    lanes: Lanes,
    passes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The image of a rough leading basis under ``weights · product · weights``, from a random one."""
    image = random_lanes(rng, len(weights), lanes.width, lanes.dtype)
    for number in range(passes):
        basis = orthonormalised(image) if number else image
        basis *= weights
        image = lanes.pad(product(basis))
        image *= weights
        del basis
    return image


def random_lanes(rng: np.random.Generator, lines: int, width: int, dtype: np.dtype) -> np.ndarray:
    Z = layout.empty((lines, width), dtype)
    rng.random(out=Z, dtype=dtype)
    Z -= 0.5
    return Z


def _row_terms(out: np.ndarray, bias: np.ndarray | None, mass: np.ndarray, power: float) -> None:
    out[:, :1], out[:, 1:] = 0 if bias is None else bias, (mass + COUNT_OFFSET) ** -power
