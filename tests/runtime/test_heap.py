import platform
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.resident import worker
from r2rils_dist._runtime import heap
from r2rils_dist._runtime.machine import MIB
from tests.problems import ratings

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")


def resident():
    return psutil.Process().memory_info().rss


@pytest.fixture
def holes(monkeypatch):
    """About 120 MiB of free heap, between arrays that are in use."""
    monkeypatch.setattr(heap, "_SECONDS_APART", 0)
    kept = [np.ones(2**13) for _ in range(2**11)][::16]
    yield
    del kept


def test_holes_are_given_back_only_above_the_size(holes):
    before = resident()
    heap.trim_above(2 * before)
    assert resident() > before - 20 * MIB
    heap.trim_above(before / 2)
    assert resident() < before - 80 * MIB


def test_a_fit_trims_at_the_share_of_its_budget_that_a_plan_fills(monkeypatch):
    sizes = set()
    monkeypatch.setattr("r2rils_dist._engine.shard.trim_above", sizes.add)
    rd.complete(ratings()[1], 3, ridge=1, memory=1000 * MIB)
    assert sizes == {900 * MIB}


def test_a_worker_trims_its_heap_when_it_lets_go_of_its_rows(holes):
    before, dask_worker = resident(), SimpleNamespace(state=SimpleNamespace(tasks={}))
    worker._held["released"] = [{1: [np.ones(3)]}]
    worker._keep(dask_worker, "released")
    assert "released" not in worker._held
    assert resident() < before - 80 * MIB
