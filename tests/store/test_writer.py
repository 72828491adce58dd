import errno
import ntpath
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from r2rils_dist import DamagedError, InputError
from r2rils_dist._folders import claims, local
from r2rils_dist._folders.folder import open_folder
from r2rils_dist._folders.place import Place
from r2rils_dist._folders.writer import FolderWriter, check_output, remove_folder
from tests.store.helpers import files_in, generations


def fill(writer, number):
    writer.write("x", np.full(100, number))
    return writer.publish({"number": number})


def write(path, number, kind="checkpoint", **options):
    with FolderWriter(path, kind, **options) as writer:
        return fill(writer, number)


def number_in(path, **options):
    folder = open_folder(path, **options)
    assert (folder.read("x") == folder.attrs["number"]).all()
    return folder.attrs["number"]


def die_while_writing(path):
    writer = FolderWriter(path, "checkpoint", overwrite=True).__enter__()
    writer.write("x", np.zeros(3))
    writer._claim.release()  # all that the kernel does for a killed process


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "folder"


def test_nothing_is_replaced_without_overwrite(path):
    write(path, 1)
    with pytest.raises(InputError, match=r"already exists.*--overwrite"):
        write(path, 2)
    assert number_in(path) == 1


def test_overwrite_touches_only_what_is_ours(tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/thesis.tex").write_text("years of work")
    (tmp_path / "zarr").mkdir()
    (tmp_path / "zarr/zarr.json").write_text(
        '{"zarr_format": 3, "node_type": "group", "attributes": {"r2rils": 1}}'
    )
    write(tmp_path / "store", 1, "store")
    before = files_in(tmp_path)
    for name in ("theirs", "theirs/thesis.tex", "theirs/thesis.tex/below", "zarr", "store", "."):
        with pytest.raises(InputError, match="Choose another path"):
            write(tmp_path / name, 2, overwrite=True)
        remove_folder(tmp_path / name, "checkpoint")
    assert files_in(tmp_path) == before


def test_a_users_file_inside_our_folder_stays(path):
    write(path, 1)
    (path / "notes.txt").write_text("mine")
    write(path, 2, overwrite=True)
    assert (number_in(path), len(generations(path))) == (2, 1)
    remove_folder(path, "checkpoint")
    assert files_in(path) == {"notes.txt": b"mine"}


def test_an_empty_directory_may_be_written_and_a_damaged_folder_overwritten(tmp_path):
    write(tmp_path, 1)
    (tmp_path / "zarr.json").write_text("")
    with pytest.raises(InputError, match="already exists"):
        check_output(tmp_path, False)
    write(tmp_path, 2, overwrite=True)
    assert (number_in(tmp_path), len(generations(tmp_path))) == (2, 1)


def test_a_failed_first_write_leaves_no_directory(path, tmp_path):
    with pytest.raises(TypeError), FolderWriter(path, "model") as writer:
        writer.write("x", np.ones(3, complex))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_at_any_flush_leaves_one_whole_generation(path, monkeypatch, error):
    write(path, 0)
    outcomes, calls = [], []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == number:
            raise error

    monkeypatch.setattr(os, "fsync", fsync)
    for number in range(1, 100):
        calls.clear()
        try:
            write(path, number, overwrite=True)
            break
        except type(error):
            outcomes.append(number_in(path) == number)
            assert outcomes[-1] or len(generations(path)) == 1
    assert outcomes == [False] * (len(outcomes) - 1) + [True]  # only the last flush follows the mark
    assert len(outcomes) > 5
    assert (number_in(path), len(generations(path))) == (number, 1)


def test_a_killed_write_is_no_folder_and_the_next_writer_removes_it(path):
    die_while_writing(path)
    with pytest.raises(DamagedError, match="incomplete"):
        open_folder(path)
    with FolderWriter(path, "checkpoint") as writer:
        assert len(generations(path)) == 1
        fill(writer, 1)
    die_while_writing(path)
    assert number_in(path) == 1


def test_leftovers_of_another_machine_are_removed_only_when_old(path, monkeypatch):
    die_while_writing(path)
    monkeypatch.setattr(claims, "_machine", lambda: "0" * 8)
    write(path, 1)
    assert len(generations(path)) == 2
    later = time.time() + claims.ABANDONED_AFTER_SECONDS + 5
    monkeypatch.setattr(time, "time", lambda: later)
    write(path, 2, overwrite=True)
    assert len(generations(path)) == 1


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_of_two_writers_the_first_wins_or_with_overwrite_the_last(path, scheme):
    url = f"{scheme}{path}"
    with FolderWriter(url, "checkpoint") as slow, FolderWriter(url, "checkpoint", overwrite=True) as slower:
        write(url, 1)
        with pytest.raises(InputError, match="already exists"):
            fill(slow, 2)
        assert number_in(url) == 1
        fill(slower, 3)
    assert (number_in(url), len(Place.of(url).names())) == (3, 2)


def test_racing_writers_leave_a_whole_folder(path):
    write(path, 0)

    def write_and_open(number):
        write(path, number, overwrite=True, durable=False)
        return open_folder(path, fall_back=True).attrs["number"]

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_open, range(1, 61))) <= set(range(61))
    assert 1 <= number_in(path) <= 60


def test_a_writer_whose_folder_was_deleted_publishes_nothing(path):
    with FolderWriter(path, "model") as writer:
        writer.write("lost", np.ones(3))
        shutil.rmtree(path)
        with pytest.raises(InputError, match="deleted while"):
            fill(writer, 1)
    assert not path.exists()


def test_a_damaged_generation_falls_back_to_the_one_before(path):
    folders = [write(path, number, overwrite=True, keep_previous=True) for number in (1, 2, 3)]
    assert (number_in(path, fall_back=True), len(generations(path))) == (3, 2)
    Path(path, folders[2].generation, "x/c/0").write_bytes(b"torn")
    assert number_in(path, fall_back=True) == 2
    shutil.rmtree(path / folders[1].generation)
    with pytest.raises(DamagedError, match=folders[2].generation):
        open_folder(path, fall_back=True)


def test_the_search_for_a_parent_ends_at_a_drive_that_is_not_mapped(monkeypatch):
    asked = []

    def lexists(path):
        asked.append(path)
        assert len(asked) < 10, "it loops"

    windows = SimpleNamespace(path=SimpleNamespace(lexists=lexists, dirname=ntpath.dirname))
    monkeypatch.setattr(local, "os", windows)
    assert local.absent_directories("Z:\\runs\\model") == ["Z:\\runs\\model", "Z:\\runs", "Z:\\"]


def test_the_draft_of_a_killed_worker_is_not_published(path):
    with FolderWriter(path, "store") as writer:
        writer.write("y", np.ones(3))
        Path(writer.place.local, "y/c/.partial-0123").write_bytes(b"half")
        fill(writer, 1)
    assert not list(path.rglob(".partial*"))
