import numpy as np
import pytest

from r2rils_dist._kernels.leaders import keep_best


@pytest.mark.parametrize(("k", "count", "tile"), [(1, 70, 70), (20, 500, 130), (20, 7, 3)])
def test_tiles_merge_to_a_stable_sort_without_the_barred(k, count, tile):
    rng = np.random.default_rng(count)
    scores = rng.integers(-40, 40, (9, count)).astype(np.float32)  # with ties
    scores[rng.random(scores.shape) < 0.2], scores[4] = -np.inf, -np.inf
    best, places = np.full((9, k), -np.inf, np.float32), np.full((9, k), -1)
    for first in range(0, count, tile):
        keep_best(scores[:, first : first + tile].copy(), first, best, places)
    padded = np.pad(scores, [(0, 0), (0, k)], constant_values=-np.inf)
    order = np.argsort(-padded, axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(best, np.take_along_axis(padded, order, 1))
    np.testing.assert_array_equal(places, np.where(best > -np.inf, order, -1))
