"""Scratch folders that fill, are emptied, are hidden from a worker, or are shared with other hosts."""

import logging
import os
import shutil
import sys
import time

import dask
import numpy as np
import pytest

from r2rils_dist._engine.cluster import runner
from r2rils_dist._engine.snapshots import Snapshots
from r2rils_dist._folders import claims
from r2rils_dist._folders.place import Place
from r2rils_dist._folders.tall import in_pieces
from tests.faults.jobs import FLAGS, assert_same_bits, at_iteration, fit, stream_half_of_the_rows
from tests.faults.processes import Cluster, fill_disk


@pytest.fixture
def scratch(tmp_path, caplog, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(runner, "_LOOK_SECONDS", 0)
    chosen = {"r2rils.rows": "workers", "temporary-directory": str(folder), "r2rils.snapshot-interval": 1e-3}
    with dask.config.set(chosen), caplog.at_level(logging.INFO, "r2rils_dist"):
        yield folder


def empty(folder):
    for each in folder.iterdir():
        shutil.rmtree(each)


def test_an_emptied_folder_is_written_again_from_the_workers(processes, store, unbroken, scratch, caplog):
    cluster, seen = Cluster(processes), []

    def callback(step):
        seen.append(step.iteration)
        if step.iteration == 2:
            empty(scratch)
        if step.iteration == 3:
            cluster.workers[0].kill()

    with cluster.client() as client:
        assert_same_bits(fit(store, client=client, callback=callback), unbroken)
    assert "has been emptied" in caplog.text
    assert seen == [1, 2, 3, 4]


def test_rows_that_nobody_holds_any_more_are_made_again(
    client, store, unbroken, scratch, caplog, monkeypatch
):
    stream_half_of_the_rows(monkeypatch)
    once = [scratch]
    model = fit(store, client=client, callback=at_iteration(2, lambda: once and empty(once.pop())))
    assert_same_bits(model, unbroken)
    assert "The fit goes back to its checkpoint" in caplog.text


@pytest.mark.parametrize("way", ["moves", "moves streamed rows", "gathers"])
def test_a_full_folder_costs_no_work(processes, store, unbroken, scratch, caplog, monkeypatch, way):
    if "streamed" in way:
        stream_half_of_the_rows(monkeypatch)
    cluster, seen = Cluster(processes, workers=3), []
    with cluster.client() as client:

        def callback(step):
            seen.append(step.iteration)
            if step.iteration == 2:
                client.run(
                    fill_disk, "/" if way == "gathers" else scratch, workers=[cluster.workers[0].address]
                )
            if step.iteration == 3:
                cluster.workers[1].kill()

        assert_same_bits(fit(store, client=client, callback=callback), unbroken)
    assert "No space left on device" in caplog.text
    assert (
        "client gathers the snapshots" if way == "gathers" else f"now go to {store.parent}"
    ) in caplog.text
    assert seen == [1, 2, 3, 4]


def hide(prefix):
    """As on another node, this process sees no file whose path begins with ``prefix``."""

    def refuse(event, args):
        if event == "open" and str(args[0]).startswith(str(prefix)):
            raise FileNotFoundError(args[0])

    sys.addaudithook(refuse)
    sys.modules["r2rils_dist._folders.visible"].PATIENCE_SECONDS = 0


@pytest.mark.parametrize("hidden", ["scratch", "all but the store", "the store"])
def test_a_worker_joins_that_cannot_see_a_folder(processes, store, unbroken, scratch, caplog, hidden):
    cluster = Cluster(processes, workers=1)
    folders = {
        "scratch": [scratch],
        "all but the store": [scratch, store.parent / "r2rils-"],
        "the store": [store],
    }
    with cluster.client() as client:

        def callback(step):
            if step.iteration == 1:
                cluster.workers.append(cluster.add_worker(*((hide, each) for each in folders[hidden])))
            if step.iteration == 3 and hidden == "scratch":
                cluster.workers[0].kill()

        assert_same_bits(fit(store, client=client, callback=callback), unbroken)
    assert f"{cluster.workers[1].address} cannot use" in caplog.text
    assert ("so the snapshots move" if hidden == "scratch" else "goes on without it") in caplog.text


def test_snapshots_go_beside_the_output_before_the_temporary_folder(processes, store, tmp_path):
    words = (
        "fit",
        store,
        *FLAGS,
        "--out",
        tmp_path / "m",
        "--scheduler",
        Cluster(processes, workers=1).address,
    )
    log = processes.command(*words, config={"r2rils.rows": "workers"}).expect(0).log
    assert f"Snapshots of the rows go to {tmp_path}/r2rils-" in log
    assert os.listdir(tmp_path) == ["m"]


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_another_host_leaves_an_old_folder_that_is_in_use(tmp_path, monkeypatch, scheme):
    monkeypatch.setattr(claims, "_SIGN_SECONDS", 0.01)
    monkeypatch.setattr(claims, "_lock", lambda path, wait: None)  # as where locks are each node's own
    parent, later = Place.of(f"{scheme}{tmp_path}"), time.time() + claims.ABANDONED_AFTER_SECONDS + 5
    used, left = claims.Claim(parent), claims.Claim(parent)
    left.release()
    for claim in used, left:
        (claim.place / "file").write([b"rows"])
    monkeypatch.setattr(claims, "_machine", lambda: "0" * 8)
    monkeypatch.setattr(time, "time", lambda: later)
    while (sign := (used.place / claims._SIGN).read()) is None or int(sign.tobytes()) < later - 1:
        time.sleep(0.01)
    for name in parent.names():
        claims.remove_if_abandoned(parent, name)
    assert parent.names() == [used.name]
    used.release()


@pytest.mark.parametrize("same_group", [True, False])
def test_saved_rows_get_the_group_of_the_folder_that_they_go_to(tmp_path, same_group):
    (project := tmp_path / "project").mkdir()
    others = {*os.getgroups(), *[4242] * (os.geteuid() == 0)} - {project.stat().st_gid}
    if not same_group:
        if not others:
            pytest.skip("this user has only one group")
        os.chown(project, -1, others.pop())
        project.chmod(0o2775)
    saved = Snapshots(tmp_path / "scratch").write(in_pieces(np.ones((10, 2)), 1000))
    saved.write_pieces([Place.of(project) / "rows"], durable=False)
    files = [path.stat() for path in project.rglob("*") if path.is_file()]
    assert {(file.st_gid, file.st_nlink) for file in files} == {(project.stat().st_gid, 1 + same_group)}
