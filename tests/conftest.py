import gc
from pathlib import Path

import pytest

# Slow as a whole, so that their tests need no mark of their own.
SLOW_PATHS = (
    *("deploy/", "faults/", "theory/", "test_examples.py", "test_recovery.py"),
    *("engine/test_placement.py", "engine/test_plan.py", "readers/test_random.py", "solver/test_search.py"),
    *("fit/test_learned.py", "fit/test_tables.py", "robust/test_robust_fits.py", "store/test_times.py"),
    *("fit/test_adaptive_rank.py", "fit/test_value_warnings.py", "fit/test_weights.py"),
    *("kernels/test_twins.py", "lists/test_neighbors.py", "store/test_ingest.py"),
)
SLOW_FIXTURES = {"cluster", "bare_cluster", "processes", "public_data"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        path = item.path.relative_to(Path(__file__).parent).as_posix()
        given = getattr(getattr(item, "callspec", None), "params", {}).values()  # may name a fixture
        fixtures = {*item.fixturenames, *(value for value in given if isinstance(value, str))}
        if path.startswith(SLOW_PATHS) or "benchmark" in path or SLOW_FIXTURES & fixtures:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects stay, and searching them for garbage again and again is slow


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """Two real worker processes on loopback, shared by every test that leaves them unharmed."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit="2GiB",
    ) as shared:
        yield shared


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster, set_as_default=False) as connected:
        yield connected
