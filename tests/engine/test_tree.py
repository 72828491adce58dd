import numpy as np
import pytest

from r2rils_dist._engine.tree import subtrees, tree_sum


@pytest.mark.parametrize("blocks", [1, 2, 3, 7, 16, 37])
def test_the_bits_of_a_sum_do_not_depend_on_the_threads(blocks):
    rng = np.random.default_rng(blocks)
    terms = [(rng.standard_normal(50) * 10.0 ** rng.integers(-8, 8),) for _ in range(blocks)]
    (whole,) = tree_sum(terms, blocks)
    np.testing.assert_allclose(whole, np.sum(terms, axis=0)[0], rtol=1e-9)
    for threads in (1, 2, 3, 5, 64):
        groups = subtrees(blocks, threads)
        assert [k for group in groups for k in group] == list(range(blocks))
        partial = [tree_sum((terms[k] for k in group), len(group)) for group in groups]
        np.testing.assert_array_equal(tree_sum(partial, len(partial))[0], whole)
