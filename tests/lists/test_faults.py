"""A worker that dies while it makes the table of neighbours."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import r2rils_dist as rd
from tests.faults.conftest import processes  # noqa: F401
from tests.faults.processes import Cluster, signal_at_call
from tests.lists.logs import local_tastes


@pytest.mark.slow
def test_the_table_survives_a_lost_worker(processes, tmp_path):  # noqa: F811
    X = local_tastes((3000, 2500))
    store = rd.ingest(X, tmp_path / "s", feedback="implicit", block_entries=8000)
    options = {"feedback": "implicit", "ridge": 0.02, "zero_weight": 5, "neighbors": True, "tol": 0.3}
    cluster = Cluster(processes, workers=0)  # as the only worker, the doomed one must get the tasks
    doomed = cluster.add_worker((signal_at_call, "r2rils_dist._neighbors.table._sampled", 2))
    with cluster.client() as client, ThreadPoolExecutor(1) as pool:
        fit = pool.submit(rd.complete, store, 3, client=client, **options)
        doomed.expect(-signal.SIGKILL)
        cluster.add_worker()
        model = fit.result()
    expected = rd.complete(store, 3, **options)
    pd.testing.assert_frame_equal(model.recommend(), expected.recommend(), check_exact=True)
