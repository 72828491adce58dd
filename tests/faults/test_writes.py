"""Writers that are killed, fill the disk or collide; and files that are damaged afterwards."""

import itertools
import json
import os
import shutil
import signal

import psutil
import pytest

import r2rils_dist as rd
from tests.faults.jobs import FLAGS, assert_same_bits, fit, largest_file
from tests.faults.processes import (
    Cluster,
    fill_disk_at_iteration,
    limit_file_size,
    signal_at_call,
    signal_at_file_change,
    wait_until,
)


@pytest.fixture
def earlier(tmp_path):
    """A store of four entries, in the place that the test writes to."""
    rd.ingest(([0, 0, 1, 1], [0, 1, 0, 1], [1.0, 2.0, 3.0, 4.0]), tmp_path / "out", client=False)
    return tmp_path / "out"


def verified_entries(path):
    store = rd.open_store(path)
    store.verify()
    return store.n_entries


def copy_model(source, target):
    rd.load_model(source).save(target, overwrite=True)


def test_a_save_killed_anywhere_leaves_one_whole_model(processes, store, unbroken, tmp_path):
    old, seen = fit(store, max_iter=1), []
    unbroken.save(tmp_path / "new")
    for count in itertools.count(1, 3):
        old.save(tmp_path / "out", overwrite=True)
        assert len(list(tmp_path.glob("out/*/"))) == 1, "the killed writer's files are still there"
        script = [(signal_at_file_change, tmp_path / "out", count)]
        if processes.start(copy_model, tmp_path / "new", tmp_path / "out", script=script).wait() == 0:
            break
        model = rd.load_model(tmp_path / "out")
        seen.append(model.report.iterations > 1)
        assert_same_bits(model, unbroken if seen[-1] else old)
    assert seen == sorted(seen)
    assert set(seen) == {False, True}


@pytest.mark.parametrize("count", [2, 20])
def test_a_killed_ingest_leaves_the_earlier_store(processes, csv, store, earlier, count):
    command = "ingest", csv, "--out", earlier, "--overwrite"
    processes.command(*command, script=[(signal_at_file_change, earlier, count)]).expect(-signal.SIGKILL)
    assert verified_entries(earlier) == 4
    processes.command(*command).expect(0)
    assert verified_entries(earlier) == verified_entries(store)


def test_a_killed_first_ingest_is_no_store_and_does_not_block_the_next(processes, csv, tmp_path):
    command = "ingest", csv, "--out", tmp_path / "out"
    processes.command(*command, script=[(signal_at_file_change, tmp_path, 20)]).expect(-signal.SIGKILL)
    assert "incomplete" in processes.command("info", tmp_path / "out").expect(2).log
    processes.command(*command).expect(0)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGINT, 130)])
def test_a_stopped_ingest_leaves_nothing(processes, csv, tmp_path, number, status):
    script = [(signal_at_file_change, tmp_path, 20, number)]
    run = processes.command("ingest", csv, "--out", tmp_path / "out", script=script).expect(status)
    assert "Traceback" not in run.log
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_leaves_the_earlier_store_and_model(processes, csv, store, earlier, unbroken, tmp_path):
    unbroken.save(tmp_path / "model")
    before = set(tmp_path.rglob("*"))
    for command in [
        ("ingest", csv, "--out", earlier),
        ("fit", store, *FLAGS, "--seed=1", "--out", tmp_path / "model"),
    ]:
        log = processes.command(*command, "--overwrite", script=[(limit_file_size, 8000)]).expect(1).log
        assert "Make room" in log
        assert "Traceback" not in log
    assert verified_entries(earlier) == 4
    assert_same_bits(tmp_path / "model", unbroken)
    assert "finished fit is kept" in log
    shutil.rmtree(tmp_path / "model.checkpoint")
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("beside", [True, False])
def test_a_finished_fit_that_cannot_be_saved_is_kept_for_the_same_command(
    processes, store, unbroken, tmp_path, cache_home, beside
):
    command = "fit", store, *FLAGS, "--out", tmp_path / "model"
    full = tmp_path / "model" / "g-" if beside else tmp_path / "model"
    log = processes.command(*command, script=[(fill_disk_at_iteration, 1, full)]).expect(1).log
    assert "No space left" in log
    assert f"finished fit is kept in {tmp_path if beside else cache_home}" in log

    again = processes.command(*command).expect(0)
    assert again.result["resumed_from"] == unbroken.report.iterations
    assert_same_bits(tmp_path / "model", unbroken)
    assert not [*tmp_path.rglob("*.checkpoint"), *cache_home.rglob("*.checkpoint")]


def test_the_next_output_removes_what_a_killed_one_left(processes, unbroken, tmp_path):
    unbroken.save(tmp_path / "model")
    command = "recommend", tmp_path / "model", "--out", tmp_path / "out" / "top.csv"
    processes.command(*command, script=[(signal_at_call, "os.fsync", 1)]).expect(-signal.SIGKILL)
    assert len(list((tmp_path / "out").iterdir())) == 1
    processes.command(*command).expect(0)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["top.csv"]


def test_overwrite_spares_a_folder_that_is_not_ours(processes, csv, store, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for command in [("ingest", csv), ("fit", store, *FLAGS)]:
        assert "did not write" in processes.command(*command, "--out", tmp_path, "--overwrite").expect(2).log
    assert [path.read_text() for path in tmp_path.iterdir()] == ["years of work"]


@pytest.mark.parametrize("overwrite", [True, False])
def test_a_writer_is_overtaken_by_another(processes, csv, store, tmp_path, overwrite):
    out, flag = tmp_path / "out", "--overwrite" if overwrite else "--no-overwrite"
    script = [(signal_at_file_change, out, 20, signal.SIGSTOP)]
    slow = processes.command("ingest", csv, "--out", out, flag, script=script)
    wait_until(lambda: psutil.Process(slow.pid).status() == psutil.STATUS_STOPPED)
    processes.command(
        "synth", "--kind=exact", "--shape", 30, 20, "--entries=400", "--rank=2", "--out", out, flag
    ).expect(0)
    assert verified_entries(out) == 400

    os.kill(slow.pid, signal.SIGCONT)
    slow.expect(0 if overwrite else 2)
    assert verified_entries(out) == (verified_entries(store) if overwrite else 400)
    assert len(list(out.iterdir())) == 2


def test_an_ingest_on_a_cluster_survives_a_worker(processes, csv, store, tmp_path):
    cluster = Cluster(processes, workers=0)
    doomed = cluster.add_worker((signal_at_call, "r2rils_dist._folders.place:Place.write", 3))
    run = processes.command(
        "ingest", csv, "--block-entries=1600", "--out", tmp_path, "--scheduler", cluster.address
    )
    doomed.expect(-signal.SIGKILL)
    cluster.add_worker()
    run.expect(0)
    assert verified_entries(tmp_path) == verified_entries(store)
    assert rd.open_store(tmp_path)._matrix.fingerprint == rd.open_store(store)._matrix.fingerprint


DAMAGE = {
    "missing": lambda chunk: chunk.unlink(),
    "truncated": lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-8]),
    "altered": lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-8] + bytes(8)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_named_by_the_worker_that_reads_it(processes, store, tmp_path, damage):
    chunk = largest_file(shutil.copytree(store, tmp_path / "store"))
    DAMAGE[damage](chunk)
    address = Cluster(processes, workers=1).address
    for command in [
        ("fit", tmp_path / "store", *FLAGS, "--out", tmp_path / "model", "--scheduler", address),
        ("info", tmp_path / "store", "--verify"),
    ]:
        log = processes.command(*command).expect(2).log
        assert str(chunk.relative_to(tmp_path / "store")) in log
        assert "Traceback" not in log
    assert not (tmp_path / "model").exists()


def test_a_newer_format_is_refused(processes, earlier):
    mark = json.loads((earlier / "zarr.json").read_text())
    (ours,) = mark["attributes"].values()
    ours["format_version"] = 99
    (earlier / "zarr.json").write_text(json.dumps(mark))
    assert "Upgrade r2rils-dist" in processes.command("info", earlier).expect(2).log
