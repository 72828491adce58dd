import pytest

import r2rils_dist as rd
from tests.cli.helpers import ratings
from tests.faults.jobs import fit
from tests.faults.processes import Processes


@pytest.fixture
def processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp)
    yield started
    started.close()


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    """Where a command keeps a fit that it can write nowhere else."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder


@pytest.fixture(scope="session")
def csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "ratings.csv"
    ratings(users=300, items=100).to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def store(csv):
    """The path of a store with several blocks."""
    assert rd.ingest(csv, csv.with_name("store"), block_entries=1600, client=False).n_blocks >= 8
    return csv.with_name("store")


@pytest.fixture(scope="session")
def unbroken(store):
    return fit(store)
