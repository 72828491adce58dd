"""Each compiled kernel against a plain NumPy twin."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from r2rils_dist._kernels import columns, layout, residual, start
from r2rils_dist._kernels.eliminate import MISFIT, RowProblem, eliminate
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._kernels.gram import gram_roots
from r2rils_dist._kernels.holdout import hold_out
from r2rils_dist._kernels.sweep import Linearisation, sweep

CASES = [
    (3, np.float64, np.uint16, True),
    (19, np.float64, np.uint32, False),
    (5, np.float32, np.uint16, False),
    (16, np.float32, np.uint16, True),
    (21, np.float32, np.uint16, False),
    (35, np.float32, np.uint16, True),
]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]}-lanes-{case[1].__name__}")
def block(request):
    """Rows that are empty, shorter than the rank, of every length modulo four, and longer than a run."""
    lanes, dtype, index, weighted = request.param
    rng = np.random.default_rng(lanes)
    n, width = 260, layout.padded_width(lanes)
    counts = [0, 1, 2, 97, 98, 99, 100, 260, 0, 150, 121, 0, 1]
    seen = [np.sort(rng.choice(n, count, replace=False)) for count in counts]
    indptr = np.concatenate([[0], np.cumsum(counts)])
    values = rng.standard_normal(indptr[-1]).astype(dtype)

    def padded(array):
        return layout.padded(np.asarray(array), width, dtype)

    bias_lane = np.arange(lanes) == lanes - 1
    b = SimpleNamespace(lanes=lanes, dtype=dtype, n=n, seen=seen, padded=padded, rng=rng)
    weights = rng.uniform(0.1, 3, len(values)).astype(dtype) if weighted else np.ones_like(values)
    b.entries = Entries(indptr, np.concatenate(seen).astype(index), values, weights[: weighted * len(values)])
    b.x, b.w = np.split(values, indptr[1:-1]), np.split(weights.astype(float), indptr[1:-1])
    b.X, b.W = (
        scipy.sparse.csr_array((a.astype(float), np.concatenate(seen), indptr), (len(counts), n)).toarray()
        for a in (values, weights)
    )
    b.R, b.V, b.Z = (padded(rng.standard_normal((rows, lanes))) for rows in (len(counts), n, n))
    b.mask, b.width = padded([~bias_lane, bias_lane]), (0,) * width
    b.U = (b.R * b.mask[0] + b.mask[1]).astype(float)
    tolerance = 1e-10 if dtype == np.float64 else 3e-4
    b.check = lambda got, want: np.testing.assert_allclose(got, want, atol=tolerance * np.abs(want).max())
    return b


@pytest.mark.parametrize("ridge", [0.0, 0.7])
def test_sweep(block, ridge):
    b, lanes, gamma = block, block.lanes, -0.8
    penalty = b.padded(ridge * b.rng.uniform(1, 5, (1, lanes)))
    at = Linearisation(b.V, lanes, penalty, b.padded(0.1 * b.rng.standard_normal((lanes, lanes))))
    want_A, want_adjoint, want_norm = np.zeros(b.R.shape), np.zeros(b.V.shape), 0.0
    for i, (seen, x) in enumerate(zip(b.seen, b.x, strict=True)):
        diagonal = np.sqrt(penalty[0, :lanes])
        system = np.vstack([b.V[seen, :lanes], np.diag(diagonal)]).astype(float)
        d = np.concatenate([gamma * x + b.Z[seen] @ b.R[i], np.zeros(lanes)])
        want_A[i, :lanes] = np.linalg.lstsq(system, d)[0]
        w = d - system @ want_A[i, :lanes]
        want_norm += w @ w
        want_adjoint[seen] += np.outer(w[: len(seen)], b.R[i])

    roots = gram_roots(b.entries.pattern(), b.V, at.penalty, lanes)
    A, adjoint = layout.zeros(b.R.shape, b.dtype), layout.zeros(b.V.shape, b.dtype)
    b.check(sweep(b.entries, b.R, at, roots, gamma, b.Z, adjoint, A), want_norm)
    b.check(A, want_A)
    b.check(adjoint, want_adjoint)
    b.check(sweep(b.entries, b.R, at, roots, gamma, b.Z, None, None), want_norm)
    assert list(roots.singular) == [not ridge and len(seen) < lanes for seen in b.seen]


def test_a_nearly_singular_row_with_just_enough_entries_adds_no_rounding_error():
    V, R, Z = (layout.padded(np.array(a), 8, float) for a in ([[1, 2], [1, 2 + 1e-6]], [[1e6, 1]], np.eye(2)))
    entries = Entries(np.array([0, 2]), np.arange(2, dtype=np.uint16), np.array([1.0, 2.0]), np.empty(0))
    at = Linearisation(V, 2, layout.zeros((1, 8), float), layout.zeros((2, 8), float))
    A, adjoint = layout.zeros(R.shape, float), layout.zeros(V.shape, float)
    assert sweep(entries, R, at, gram_roots(entries, V, at.penalty, 2), 1, Z, adjoint, A) == 0
    assert not adjoint.any()
    np.testing.assert_allclose(A[0, :2], np.linalg.solve(V[:, :2], entries.values + Z @ R[0]), rtol=0.05)


def test_gram_roots_invert_the_gram_matrices_also_in_used_memory(block):
    b = block
    spent = gram_roots(b.entries, b.Z, b.mask[[0, 0, 1]], b.lanes)
    roots = gram_roots(b.entries, b.V, 0 * b.mask[[0, 0, 1]], b.lanes, spent)
    assert np.shares_memory(roots.T, spent.T)
    for T, seen, w in zip(roots.T, b.seen, b.w, strict=True):
        V = b.V[seen] * np.sqrt(w)[:, None]
        b.check(T.T @ T, np.linalg.pinv(V.T @ V, rtol=1e-9))


def test_squared_error(block):
    b, low, high = block, block.dtype(-1), block.dtype(2)
    predicted = np.clip(b.U @ b.V.T + b.R[:, [b.lanes - 1]], low, high)
    errors = np.zeros_like(predicted)
    for i, (seen, x) in enumerate(zip(b.seen, b.x, strict=True)):
        errors[i, seen] = x - predicted[i, seen]
    b.check(residual.squared_error(b.entries, b.R, b.V, b.mask, (low, high)), (b.W * errors**2).sum())


def test_sums_and_gram_products_by_column(block):
    b, (sums, products) = block, layout.zeros((2, *block.V.shape), block.dtype)
    residual.add_column_sums(b.entries, b.R, b.mask, sums)
    b.check(sums, (b.W * b.X).T @ b.U)
    residual.subtract_gram_products(b.entries, b.R, b.Z, b.mask, products)
    b.check(products, -(b.W * (b.U @ b.Z.T)).T @ b.U)


def test_the_entries_in_some_columns(block):
    b, rows, some = block, slice(2, 9), block.rng.random(block.n) < 0.4
    found = b.entries.of_rows(rows).in_columns((some.cumsum() * some).astype(np.uint32))
    for numbers, want in [(found.values, b.X), (found.weights, b.W)][: 1 + bool(len(b.entries.weights))]:
        got = scipy.sparse.csr_array((numbers, found.indices.astype(int), found.indptr), (7, some.sum()))
        np.testing.assert_array_equal(got.toarray(), want[rows][:, some])


def test_column_grams(block):
    b = block
    roots = gram_roots(b.entries, b.V, b.mask[[0, 0, 1]], b.lanes)
    for T in (roots.T, roots.T[:0]):
        want = np.zeros((b.n, b.V.shape[1], b.V.shape[1]))
        for i, seen in enumerate(b.seen):
            leverage = ((b.V[seen] @ T[i].T) ** 2).sum(axis=1) if len(T) else np.zeros(len(seen))
            want[seen] += np.maximum(b.w[i] - leverage, 0)[:, None, None] * np.outer(b.U[i], b.U[i])
        M = layout.zeros((b.n, b.lanes, b.V.shape[1]), b.dtype)
        residual.add_column_grams(b.entries, b.R, b.mask, b.V, T, M, b.width)
        b.check(M, want[:, : b.lanes])


def test_biases_and_power_step(block):
    b, X, W = block, block.X, block.W
    col_bias, row_bias, col_sums = b.rng.standard_normal(b.n), np.empty(len(X), b.dtype), np.zeros(b.n)
    left = start.row_biases(b.entries, col_bias, 5.0, row_bias, col_sums)
    E = X - row_bias[:, None] - col_bias
    b.check(row_bias, (W * (X - col_bias)).sum(axis=1) / (W.sum(axis=1) + 5))
    b.check(col_sums, (W * (X - row_bias[:, None])).sum(axis=0))
    b.check(left, (W * E**2).sum())

    rows = np.stack([row_bias, b.rng.random(len(X))], axis=1).astype(b.dtype)
    product, Y = layout.zeros(b.Z.shape, b.dtype), layout.zeros(b.R.shape, b.dtype)
    start.power_step(b.entries, rows, col_bias.astype(b.dtype), b.Z, product, Y)
    b.check(Y, rows[:, 1:] * (W * E @ b.Z))
    b.check(product, (W * E).T @ (rows[:, 1:] * (W * E @ b.Z)))

    product[:] = 0
    start.pattern_step(b.entries.pattern(), b.Z, product, Y)
    b.check(product, (W > 0).T @ ((W > 0) @ b.Z))


def test_column_algebra(block):
    b = block
    mass, c = b.rng.uniform(0, 4, b.n).astype(b.dtype), b.rng.standard_normal(b.V.shape[1])
    b.check(columns.inner_products(b.V, b.Z), np.stack([b.V**2, b.V * b.Z, b.Z**2]).sum(axis=1))
    b.check(columns.weighted_squares(b.V, mass)[:3], [np.sqrt(mass.clip(1)), mass, mass**0] @ b.V**2)
    b.check(columns.weighted_squares(b.V, mass)[3], mass @ b.V)
    want = c * b.V - 2 * b.Z
    b.check(columns.combine(b.V, c, b.V, -2.0, b.Z), want)


def conjugate_gradients(H, g, diagonal, steps):
    """The minimum over the Krylov space, which is what that many steps reach."""
    basis = [g / diagonal]
    while len(basis) < steps:
        basis.append(H @ basis[-1] / diagonal)
    B = np.linalg.qr(np.column_stack(basis))[0]
    return B @ np.linalg.solve(B.T @ H @ B, B.T @ g)


@pytest.mark.parametrize("how", ["no step", "one step", "two steps", "to a tolerance", "with roots"])
@pytest.mark.parametrize(("gamma", "sign", "col_bias"), [(1, -1, 1), (-0.6, 1, 0)])
def test_eliminate(block, how, gamma, sign, col_bias):
    b, width = block, block.V.shape[1]
    masks = b.padded([b.mask[0], b.mask[1], col_bias * b.mask[1]])
    used = masks[0] + masks[1]
    on_value, on_change = (b.padded(b.rng.uniform(0.5, 1, (3, width)) * [[1], [0.02], [3]]) for _ in range(2))
    on_value *= used
    given, Z = b.padded(b.rng.standard_normal(b.R.shape) * used), b.V if sign < 0 else b.Z
    steps = {"no step": 0, "two steps": 2, "to a tolerance": 100}.get(how, 1)
    tolerance = 10 * np.finfo(b.dtype).eps * (steps == 100)
    problem = RowProblem(b.V, masks, on_value, on_change, b.padded([0.9 * used]), steps, tolerance)

    V = b.padded(b.V * masks[0] + masks[1])
    want_A, want_adjoint, want_sums = np.zeros(b.R.shape), np.zeros(b.V.shape), np.zeros(4)
    for a, row, pull, seen, x, w in zip(want_A, b.R.astype(float), given, b.seen, b.x, b.w, strict=True):
        terms = np.array([np.sqrt(max(w.sum(), 1)), w.sum(), 1])
        penalty, pull = terms @ on_change, pull - gamma * (terms @ on_value) * row
        u = row * masks[0] + masks[2]
        d = gamma * (x - row @ masks[1]) + sign * Z[seen] @ u
        H, g = V[seen].T * w @ V[seen] + np.diag(penalty), V[seen].T * w @ d + pull
        if how in ("to a tolerance", "with roots") or (steps and not len(seen)):
            a[:] = np.linalg.solve(H, g)
        elif steps:
            a[:] = conjugate_gradients(H, g, penalty + w.sum() * problem.squares[0], steps)
        left = d - V[seen] @ a
        want_adjoint[seen] += np.outer(w * left, u)
        minimum = w @ left**2 + penalty @ (a - pull / penalty) ** 2
        want_sums += minimum, w @ d**2, pull @ (pull / penalty), w**2 @ d**2

    roots = gram_roots(b.entries, V, on_change, b.lanes).T if how == "with roots" else None
    A, adjoint = layout.zeros(b.R.shape, b.dtype), layout.zeros(b.V.shape, b.dtype)
    for outputs in (adjoint, A), ():
        sums = np.zeros(4)
        eliminate(b.entries, b.R, problem, gamma, sign, Z, given, roots, *outputs, sums=sums)
        b.check(sums / want_sums, np.ones(4))
    b.check(A, want_A)
    b.check(adjoint, want_adjoint)
    assert not A[:, b.lanes :].any()


@pytest.mark.parametrize("counts", [[], [0], [1], [5], [0, 3, 0], [1, 9, 1], [7, 7, 2, 1]])
def test_a_row_at_the_edge_of_its_arrays_counts_its_own_entries_and_no_other(counts):
    """The arrays lie between values that would show, and columns that do not exist."""
    rng, indptr = np.random.default_rng(0), np.cumsum([0, *counts])
    indices = np.concatenate([[60_000] * 4, *map(np.arange, counts), [60_000] * 4]).astype(np.uint16)[4:-4]
    values = np.pad(rng.random(indptr[-1], np.float32), 4, constant_values=np.nan)[4:-4]
    ones = layout.padded(np.ones((9, 8)), 8, np.float32)
    problem = RowProblem(0 * ones, 0 * ones[:3], 0 * ones[:3], ones[:3], ones[:1], 0, 0.0)
    for weights in values[:0], values:
        sums, entries = np.zeros(4), Entries(indptr, indices, values, weights)
        eliminate(entries, ones[: len(counts)], problem, 1, -1, problem.C, sums=sums)
        assert sums[MISFIT] == pytest.approx(np.sum(values ** (3 if len(weights) else 2)), rel=1e-5)


@pytest.mark.parametrize("of_columns", [False, True])
def test_hold_out_keeps_to_a_sample_of_lines_and_parts_the_weights_alike(of_columns):
    X = scipy.sparse.random_array((400, 400), density=0.3, rng=1, format="csr")
    entries = Entries(X.indptr.astype(np.int64), X.indices.astype(np.uint16), X.data, 2 * X.data)
    kept, held = hold_out(entries, 0, 0.2, 3, 0.25, of_columns)
    counts = np.bincount(held.indices) if of_columns else np.diff(held.indptr)
    assert 75 < np.count_nonzero(counts) < 125
    assert counts[counts > 0].mean() == pytest.approx(0.2 * 0.3 * 400, rel=0.1)
    for part in kept, held:
        np.testing.assert_array_equal(part.weights, 2 * part.values)


def test_hold_out_parts_the_entries_wherever_the_block_begins():
    X = scipy.sparse.random_array((2000, 50), density=0.06, rng=1, format="csr")

    def parts(rows, first):
        entries = Entries(
            rows.indptr.astype(np.int64), rows.indices.astype(np.uint16), rows.data, rows.data[:0]
        )
        return [
            scipy.sparse.csr_array((values, indices.astype(int), indptr), shape=rows.shape).toarray()
            for indptr, indices, values, _ in hold_out(entries, first, 0.1, seed=3)
        ]

    kept, held = parts(X, 0)
    np.testing.assert_array_equal(kept + held, X.toarray())
    assert not (kept * held).any()
    assert 0.08 < np.count_nonzero(held) / X.nnz < 0.11
    np.testing.assert_array_equal(kept.any(axis=1), X.toarray().any(axis=1))
    np.testing.assert_array_equal(parts(X[700:], 700)[1], held[700:])
