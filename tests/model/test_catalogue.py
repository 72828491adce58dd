import numpy as np
import pytest
from scipy import sparse

from r2rils_dist._folders.tall import in_pieces
from r2rils_dist._kernels import catalogue


def csr(dense):
    matrix = sparse.csr_array(dense)
    return matrix.indptr, matrix.indices, matrix.data


@pytest.mark.parametrize("seed", range(32))
def test_the_top_k_equals_a_stable_sort_where_scores_tie(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    m, n, k = rng.integers(1, 40), rng.integers(1, 900), rng.integers(1, 30)
    monkeypatch.setattr(catalogue, "_HEIGHT", int(rng.integers(1, 20)))
    monkeypatch.setattr(catalogue, "_SPARSE_SCORES", 500)
    R, V = (rng.integers(-2, 3, (size, 3)).astype(float) for size in (m, n))
    offered, scores = rng.permutation(n)[: rng.integers(n + 1)], R @ V.T
    barred = rng.random((2, m, n)) < rng.random() / 2
    allowed = rng.random((m, n)) < (0.3 if seed & 1 else 1)
    history, direct = rng.integers(-2, 3, (2, m, n)) * (rng.random((2, m, n)) < 0.02)
    term = catalogue.SparseTerm()
    if seed & 2:
        neighbors, similarities = rng.integers(n, size=(n, 5)), rng.integers(-1, 3, (n, 5))
        S, gains = np.zeros((n, n)), rng.integers(3, size=n)
        np.add.at(S, (np.arange(n)[:, None], neighbors), similarities)
        term = catalogue.SparseTerm(csr(history), neighbors.astype("u4"), similarities.astype("f4"), gains)
        scores += gains * (history @ S)
    if seed & 4:
        term, scores = term._replace(direct=csr(direct)), scores + direct

    found = catalogue.Catalogue(in_pieces(V, 1000), offered).best(
        R,
        list(map(csr, barred)),
        k,
        allowed=csr(allowed) if seed & 1 else None,
        sparse=term if seed & 6 else None,
    )

    competing = [offered[each[offered]] for each in allowed & ~barred.any(axis=0)]
    best = [some[np.argsort(-scores[i, some], kind="stable")[:k]] for i, some in enumerate(competing)]
    assert found.counts.tolist() == list(map(len, best))
    assert found.columns.tolist() == np.concatenate(best).tolist()
    assert found.scores.tolist() == scores[np.repeat(np.arange(m), found.counts), found.columns].tolist()
