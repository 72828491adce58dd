"""The memory plan against measured use, and its refusals."""

import re
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.plan import LIBRARIES, MIB, Worker, plan_for_workers, plan_memory
from r2rils_dist._store.synth import synth

pytestmark = pytest.mark.filterwarnings(
    "ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning"
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "store"
    return synth(path, kind="ratings", shape=(40_000, 500), entries=1_000_000, block_entries=70_000)


@pytest.mark.parametrize("tight", [True, False])
@pytest.mark.parametrize(("rank", "ridge"), [(15, "auto"), (5, 0)])
def test_the_plan_bounds_the_arrays_of_a_fit_and_is_not_far_above_them(store, rank, ridge, tight):
    memory = plan_memory(store._matrix, rank, exact=not ridge).needed + MIB if tight else "4GiB"
    plan = plan_memory(store._matrix, rank, exact=not ridge, memory=memory)
    assert (plan.resident_entries, plan.resident_roots) == ((0, 0) if tight else (1, 1))
    rd.complete(store, rank, ridge=ridge, max_iter=1)  # so that no compiler runs while we measure
    tracemalloc.start()
    try:
        rd.complete(store, rank, ridge=ridge, max_iter=3, memory=memory)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.35 < peak / (plan.expected - LIBRARIES) < 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_whole_process_stays_within_the_least_budget_that_is_accepted(store):
    with pytest.raises(rd.InputError) as refusal:
        rd.complete(store, 15, memory="300MiB")
    budget = int(re.search(r"needs (\d+)MiB", str(refusal.value))[1])
    script = (
        f"import r2rils_dist as rd; rd.complete({store.path!r}, 15, max_iter=3, memory='{budget}MiB');"
        "print(open('/proc/self/status').read())"
    )
    status = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    peak, mapped = (int(re.search(rf"{key}:\s+(\d+) kB", status)[1]) / 1024 for key in ("VmHWM", "RssFile"))
    # The libraries' code takes about 130 MiB. Linux may map more of it, as its page cache happens to lie.
    assert peak - max(mapped - 130, 0) <= budget


def test_more_workers_hold_more_entries_than_32_bits_count(store):
    m, blocks = 2_000_000, 2048
    matrix = replace(
        store._matrix,
        row_counts=np.full(m, 3000),
        col_counts=np.full(17_770, 337_648),
        row_starts=np.linspace(0, m, blocks + 1).astype(int),
        block_entries=np.full(blocks, 3_000_000),
        loaders=[None] * blocks,
    )
    assert matrix.n_entries > 2**32

    def plan(count, memory):
        return plan_for_workers(matrix, 3, False, 4, None, {str(k): Worker(1, memory) for k in range(count)})

    assert 0 < plan(2, 2**30).resident_entries < 0.05
    assert plan(64, 2**31).resident_entries == 1
    with pytest.raises(rd.InputError, match=r"needs \d+MiB of memory on each worker"):
        plan(2, 2**29)
