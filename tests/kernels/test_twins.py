"""Each compiled kernel against a plain NumPy twin."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from r2rils_dist._kernels import columns, layout, residual, start
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._kernels.gram import gram_roots
from r2rils_dist._kernels.holdout import hold_out
from r2rils_dist._kernels.sweep import Linearisation, sweep

CASES = [
    (3, np.float64, np.uint16),
    (19, np.float64, np.uint32),
    (5, np.float32, np.uint16),
    (16, np.float32, np.uint16),
    (21, np.float32, np.uint16),
    (35, np.float32, np.uint16),
]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]}-lanes-{case[1].__name__}")
def block(request):
    """Rows that are empty, shorter than the rank, of every length modulo four, and longer than a run."""
    lanes, dtype, index = request.param
    rng = np.random.default_rng(lanes)
    n, width = 260, layout.padded_width(lanes)
    counts = [0, 1, 2, 97, 98, 99, 100, 260, 0, 150, 121]
    seen = [np.sort(rng.choice(n, count, replace=False)) for count in counts]
    indptr = np.concatenate([[0], np.cumsum(counts)])
    values = rng.standard_normal(indptr[-1]).astype(dtype)

    def padded(array):
        return layout.padded(np.asarray(array), width, dtype)

    bias_lane = np.arange(lanes) == lanes - 1
    b = SimpleNamespace(lanes=lanes, dtype=dtype, n=n, seen=seen, padded=padded, rng=rng)
    b.entries = Entries(indptr, np.concatenate(seen).astype(index), values, values[:0])
    b.x = np.split(values, indptr[1:-1])
    b.R, b.V, b.Z = (padded(rng.standard_normal((rows, lanes))) for rows in (len(counts), n, n))
    b.mask, b.width = padded([~bias_lane, bias_lane]), (0,) * width
    b.U = (b.R * b.mask[0] + b.mask[1]).astype(float)
    tolerance = 1e-10 if dtype == np.float64 else 3e-4
    b.check = lambda got, want: np.testing.assert_allclose(got, want, atol=tolerance * np.abs(want).max())
    return b


@pytest.mark.parametrize("ridge", [0.0, 0.7])
def test_sweep(block, ridge):
    b, lanes, gamma = block, block.lanes, -0.8
    penalty = b.mask * np.array([[ridge], [5 * ridge]], b.dtype)
    at = Linearisation(b.V, lanes, penalty, b.mask, b.padded(0.1 * b.rng.standard_normal((lanes, lanes))))
    want_A, want_adjoint, want_norm = np.zeros(b.R.shape), np.zeros(b.V.shape), 0.0
    for i, (seen, x) in enumerate(zip(b.seen, b.x, strict=True)):
        diagonal = np.sqrt(np.sqrt(max(len(seen), 1)) * penalty[0] + penalty[1])[:lanes]
        system = np.vstack([b.V[seen, :lanes], np.diag(diagonal)]).astype(float)
        d = np.concatenate([gamma * x + b.Z[seen] @ b.U[i], np.zeros(lanes)])
        want_A[i, :lanes] = np.linalg.lstsq(system, d)[0]
        w = d - system @ want_A[i, :lanes]
        want_norm += w @ w
        want_adjoint[seen] += np.outer(w[: len(seen)], b.U[i])

    roots = gram_roots(b.entries, b.V, penalty, lanes)
    A, adjoint = layout.zeros(b.R.shape, b.dtype), layout.zeros(b.V.shape, b.dtype)
    b.check(sweep(b.entries, b.R, at, roots, gamma, b.Z, adjoint, A)[0], want_norm)
    b.check(A, want_A)
    b.check(adjoint, want_adjoint)
    b.check(sweep(b.entries, b.R, at, roots, gamma, b.Z, None, None)[0], want_norm)
    assert list(roots.singular) == [not ridge and len(seen) < lanes for seen in b.seen]


def test_gram_roots_invert_the_gram_matrices_also_in_used_memory(block):
    b = block
    spent = gram_roots(b.entries, b.Z, b.mask, b.lanes)
    roots = gram_roots(b.entries, b.V, 0 * b.mask, b.lanes, spent)
    assert np.shares_memory(roots.T, spent.T)
    for T, seen in zip(roots.T, b.seen, strict=True):
        V = b.V[seen].astype(float)
        b.check(T.T @ T, np.linalg.pinv(V.T @ V, rtol=1e-9))


def test_squared_error_and_gradient(block):
    b, low, high = block, block.dtype(-1), block.dtype(2)
    predicted = np.clip(b.U @ b.V.T + b.R[:, [b.lanes - 1]], low, high)
    errors = np.zeros_like(predicted)
    for i, (seen, x) in enumerate(zip(b.seen, b.x, strict=True)):
        errors[i, seen] = x - predicted[i, seen]
    gradient = layout.zeros(b.V.shape, b.dtype)
    b.check(
        residual.squared_error(*b.entries[:3], b.R, b.V, b.mask, low, high, gradient, b.width),
        (errors**2).sum(),
    )
    b.check(gradient, errors.T @ b.U)


def test_column_grams(block):
    b, first, count = block, 30, 200
    roots = gram_roots(b.entries, b.V, b.mask, b.lanes)
    for T in (roots.T, roots.T[:0]):
        want = np.zeros((b.n, b.V.shape[1], b.V.shape[1]))
        for i, seen in enumerate(b.seen):
            leverage = ((b.V[seen] @ T[i].T) ** 2).sum(axis=1) if len(T) else np.zeros(len(seen))
            want[seen] += (1 - leverage)[:, None, None] * np.outer(b.U[i], b.U[i])
        M = layout.zeros((count, b.lanes, b.V.shape[1]), b.dtype)
        residual.add_column_grams(*b.entries[:2], b.R, b.mask, b.V, T, first, M, b.width)
        b.check(M, want[first : first + count, : b.lanes])


def test_biases_and_power_step(block):
    b = block
    indptr, indices, values = b.entries[:3]
    X = scipy.sparse.csr_array((values, indices.astype(int), indptr), shape=(len(b.R), b.n)).toarray()
    col_bias, seen = b.rng.standard_normal(b.n), X != 0
    row_bias, col_sums = np.empty(len(X), b.dtype), np.zeros(b.n)
    start.row_biases(*b.entries[:3], col_bias, 5.0, row_bias, col_sums)
    b.check(row_bias, (seen * (X - col_bias)).sum(axis=1) / (seen.sum(axis=1) + 5))
    b.check(col_sums, (seen * (X - row_bias[:, None])).sum(axis=0))

    rows = np.stack([row_bias, b.rng.random(len(X))], axis=1).astype(b.dtype)
    product, Y = layout.zeros(b.Z.shape, b.dtype), layout.zeros(b.R.shape, b.dtype)
    start.power_step(*b.entries[:3], rows, col_bias.astype(b.dtype), b.Z, product, Y, b.width)
    E = seen * (X - row_bias[:, None] - col_bias)
    b.check(Y, rows[:, 1:] * (E @ b.Z))
    b.check(product, E.T @ (rows[:, 1:] * (E @ b.Z)))


def test_column_algebra(block):
    b = block
    weights, c = b.rng.random(b.n).astype(b.dtype), b.rng.standard_normal(b.V.shape[1])
    b.check(columns.inner_products(b.V, b.Z, weights), weights @ np.stack([b.V**2, b.V * b.Z, b.Z**2]))
    want = c * b.V - 2 * b.Z
    b.check(columns.combine(b.V, (c, b.V), (-2.0, b.Z)), want)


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
