"""The memory plan against measured use, and its refusals."""

import re
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from itertools import product

import dask
import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._engine import engine
from r2rils_dist._engine.plan import (
    Worker,
    plan_for_process,
    plan_for_workers,
    plan_memory,
    reason_to_gather,
)
from r2rils_dist._engine.sizes import Needs, sizes_of
from r2rils_dist._engine.tree import blocks_of
from r2rils_dist._fit.needs import first_needs
from r2rils_dist._runtime.machine import LIBRARIES, MIB
from r2rils_dist._store.synth import synth

pytestmark = pytest.mark.filterwarnings(
    "ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning"
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "store"
    return synth(path, kind="ratings", shape=(40_000, 500), entries=1_000_000, block_entries=70_000)


FEATURES = pd.DataFrame(np.random.default_rng(0).standard_normal((40_000, 20)))
FITS = {
    "default": {"rank": 15},
    "ridge": {"rank": 15, "ridge": 1},
    "weak ridge": {"rank": 15, "ridge": 0.1},
    "implicit": {"rank": 15, "feedback": "implicit", "ridge": 0.01, "zero_weight": 10},
    "features": {"rank": 15, "row_features": FEATURES},
    "algorithm 1": {"rank": 5, "ridge": 0},
}


def traced_peak(function, *args, **options):
    tracemalloc.start()
    try:
        function(*args, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "tight"), [*product(FITS, [True]), ("weak ridge", False), ("algorithm 1", False)]
)
def test_the_plan_bounds_the_arrays_of_a_fit_and_is_not_far_above_them(store, name, tight, monkeypatch):
    plans = []

    def planned(matrix, needs, memory):
        least = plan_for_process(matrix, needs, "4GiB").needed + MIB
        plans.append(plan_for_process(matrix, needs, least if tight else "4GiB"))
        return plans[-1]

    monkeypatch.setattr(engine, "plan_for_process", planned)
    rd.complete(store, **FITS[name], max_iter=1)  # so that no compiler runs while we measure
    peak = traced_peak(rd.complete, store, **FITS[name], max_iter=2)
    assert {plan.allowance.entries for plan in plans} == {0 if tight else 1}
    share = peak / (max(plan.expected for plan in plans) - LIBRARIES)
    assert 0.35 < share < 1


@pytest.mark.parametrize("options", [{}, {"ridge": 1}, {"feedback": "implicit"}])
def test_no_term_grows_with_the_square_of_the_rank_times_the_lines(store, options):
    matrix = outline(store, 4_000_000, 2_000_000, 1000)
    low, high = (sizes_of(matrix, first_needs(matrix, rank, **options)) for rank in (31, 127))
    assert all(b <= 4.01 * a for a, b in zip(low, high, strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_whole_process_stays_within_the_least_budget_that_is_accepted(store):
    with pytest.raises(rd.InputError) as refusal:
        rd.complete(store, 15, ridge=1, memory="300MiB")
    budget = int(re.search(r"needs (\d+)MiB", str(refusal.value))[1])
    script = (
        f"import r2rils_dist as rd; rd.complete({store.path!r}, 15, 1, max_iter=3, memory='{budget}MiB');"
        "print(open('/proc/self/status').read())"
    )
    status = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    peak, mapped = (int(re.search(rf"{key}:\s+(\d+) kB", status)[1]) / 1024 for key in ("VmHWM", "RssFile"))
    # The libraries' code takes about 130 MiB. Linux may map more of it, as its page cache happens to lie.
    assert peak - max(mapped - 130, 0) <= budget


def outline(store, m, n, blocks, entries=3_000_000):
    return replace(
        store._matrix,
        row_counts=np.broadcast_to(1, m),
        col_counts=np.broadcast_to(1, n),
        row_starts=np.linspace(0, m, blocks + 1).astype(int),
        block_entries=np.full(blocks, entries),
        loaders=[None] * blocks,
    )


def workers(count, memory):
    return {str(k): Worker(1, memory) for k in range(count)}


def test_more_workers_hold_more_entries_than_32_bits_count(store):
    matrix = outline(store, 2_000_000, 17_770, 2048)
    assert matrix.n_entries > 2**32

    def plan(count, memory):
        return plan_for_workers(matrix, Needs(3), None, workers(count, memory))

    assert 0 < plan(2, 2**30).allowance.entries < 0.05
    assert plan(64, 2**31).allowance.entries == 1
    with pytest.raises(rd.InputError, match=r"needs \d+MiB of memory on each worker"):
        plan(2, 2**29)


def test_rows_on_their_workers_leave_the_client_and_stream_when_they_must(store, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    matrix, needs = outline(store, 40_000_000, 20_000, 400), Needs(63)
    assert reason_to_gather(matrix, needs) is None
    with pytest.raises(rd.InputError, match=r"on the client.*It holds the rows, since no folder"):
        plan_for_workers(matrix, needs, None, workers(64, 2**32), "no folder")
    many, two = (plan_for_workers(matrix, needs, None, workers(count, 2**32), None) for count in (64, 2))
    assert "rows on their workers, resident" in str(many)
    assert 0 < two.allowance.rows < 0.1
    assert "streamed from snapshots" in str(two)


@pytest.mark.parametrize(
    ("shape", "blocks", "rank", "client", "worker"),
    [((4_000_000, 2_000_000), 16, 63, 4096, 6144), ((4_800_000, 17_770), 256, 15, 700, 2048)],
)
def test_the_default_fit_of_a_huge_matrix_needs_a_small_client(store, shape, blocks, rank, client, worker):
    matrix = outline(store, *shape, blocks)
    plan = plan_for_workers(matrix, first_needs(matrix, rank), None, workers(2, worker * MIB), None)
    assert plan.client < client * MIB


@pytest.mark.parametrize(("wide", "options"), [(False, {}), (True, {"ridge": 1, "restarts": 1})])
def test_the_plan_bounds_a_client_that_holds_many_columns(tmp_path, client, monkeypatch, wide, options):
    shape = (30_000, 32_000) if wide else (32_000, 30_000)
    store = synth(tmp_path / "s", kind="ratings", shape=shape, entries=300_000, block_entries=150_000)
    for name in (
        *("resident.lineage.LOG_BYTES", "plan.workers.LARGE_SUM", "cluster.placement.LARGE_SUM"),
        *("shelf.SHELF_BYTES", "sizes.SHELF_BYTES"),
    ):
        monkeypatch.setattr(f"r2rils_dist._engine.{name}", 400_000)
    with dask.config.set({"r2rils.rows": "workers"}):
        rd.complete(store, 15, client=False, max_iter=1, **options)  # so that no compiler runs
        peak = traced_peak(rd.complete, store, 15, client=client, max_iter=2, **options)
    needs = first_needs(store._matrix, 15, options.get("ridge"))
    rows = shape[wide] * (2 * needs.line + 4 * needs.features[0])  # so few are gathered, for each start
    assert 0.5 < peak / (sizes_of(store._matrix, needs).client + rows) < 1


def test_why_rows_are_gathered(store):
    large = outline(store, 4_000_000, 20_000, 10)
    assert "few" in reason_to_gather(store._matrix, Needs(15))
    assert "without a ridge" in reason_to_gather(large, Needs.of_algorithm_one(15))
    assert "rows gathered, since there is one machine" in str(plan_memory(store._matrix, Needs(15)))
    with dask.config.set({"r2rils.rows": "gathered"}):
        assert "setting" in reason_to_gather(large, Needs(15))
    with dask.config.set({"r2rils.rows": "there"}), pytest.raises(rd.InputError, match=r"r2rils\.rows"):
        reason_to_gather(large, Needs(15))


def blocks_dealt(matrix, team, needs=None):
    plan = plan_for_workers(matrix, needs or Needs(15), None, team, None)
    counts = {
        name: sum(len(blocks_of(k, len(matrix.loaders))) for k in own.branches)
        for name, own in plan.workers.items()
    }
    assert sum(counts.values()) == len(matrix.loaders)
    return plan, counts


def test_blocks_are_dealt_by_threads_and_speed(store):
    team = {"a": Worker(8, 2**35), "b": Worker(4, 2**35), "slow": Worker(4, 2**35, speed=0.25)}
    _, counts = blocks_dealt(outline(store, 4_000_000, 20_000, 260), team)
    assert list(counts.values()) == pytest.approx([160, 80, 20], abs=9)


@pytest.mark.parametrize("memory", [300, 360, 450, 700, 4000])
def test_a_small_worker_makes_no_plan_worse(store, memory):
    matrix, team = outline(store, 40_000_000, 20_000, 200), workers(2, 2**34)
    (before, _), (plan, counts) = (
        blocks_dealt(matrix, each) for each in (team, team | {"small": Worker(1, memory * MIB)})
    )
    assert plan.time <= before.time
    assert all(plan.workers[name].allowance[2:] == before.workers[name].allowance[2:] for name in team)
    assert ("small" in counts) == (memory > 700)
    assert ("small" in plan.left_out) == ("small" not in counts)
