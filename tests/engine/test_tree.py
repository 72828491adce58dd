import numpy as np
import pytest

from r2rils_dist._engine.tree import blocks_of, deal_subtrees, joined, split_for_threads, tree_sum


@pytest.mark.parametrize("blocks", [1, 2, 3, 7, 16, 37, 240])
def test_the_bits_of_a_sum_do_not_depend_on_the_deal_the_threads_or_the_order(blocks):
    rng = np.random.default_rng(blocks)
    terms = [(rng.standard_normal(50) * 10.0 ** rng.integers(-8, 8),) for _ in range(blocks)]
    (whole,) = tree_sum(terms, blocks)
    np.testing.assert_allclose(whole, np.sum(terms, axis=0)[0], rtol=1e-9)
    for workers, threads in (1, 1), (1, 3), (2, 1), (3, 2), (5, 8), (64, 1):
        most = rng.multinomial(blocks, rng.dirichlet(np.ones(workers))).tolist()
        shards = []
        for count, dealt in zip(most, deal_subtrees(most, blocks), strict=True):
            own = split_for_threads(dealt, blocks, threads) if dealt else []
            assert sum(len(blocks_of(branch, blocks)) for branch in own) == count
            shards += own
        ranges = {branch: blocks_of(branch, blocks) for branch in rng.permutation(shards).tolist()}
        parts = ({branch: tree_sum((terms[k] for k in own), len(own))} for branch, own in ranges.items())
        np.testing.assert_array_equal(joined(parts)[1][0], whole)


@pytest.mark.parametrize(("workers", "blocks"), [(2, 21), (12, 256), (100, 24_000)])
def test_a_worker_has_few_subtrees_and_so_returns_few_sums(workers, blocks):
    dealt = deal_subtrees([int(1.05 * -(-blocks // workers))] * workers, blocks)
    assert max(map(len, dealt)) <= (1 if workers == 2 else 3)
