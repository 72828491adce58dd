import json
import pickle
import shutil

import numpy as np
import pytest
import zarr

from r2rils_dist import DamagedError, InputError
from r2rils_dist._folders import arrays
from r2rils_dist._folders.folder import kind_of, open_folder
from r2rils_dist._folders.place import Place
from r2rils_dist._folders.writer import FolderWriter
from r2rils_dist._ids import Ids
from tests.store.helpers import edit_mark, files_in, forge

ARRAYS = {
    "matrix": np.arange(12.0).reshape(3, 4).T,
    "zeros": np.zeros(5, np.uint16),
    "swapped": np.arange(3, dtype=">i4"),
    "flags": np.array([True, False]),
    "scalar": np.float32(2.5),
    "empty": np.ones((0, 3)),
    "text": np.array(["007", "é", "日本", "a\0", " "], object),
}


def write(path, **options):
    with FolderWriter(path, "model", **options) as writer:
        for name, array in ARRAYS.items():
            writer.write(name, array)
        writer.write_ids("range", Ids.range(10**12, 7))
        return writer.publish({"count": np.int64(3), "list": [1.5, None]})


@pytest.fixture
def path(tmp_path):
    write(tmp_path / "folder")
    return tmp_path / "folder"


@pytest.mark.parametrize("scheme", ["", "file://", "memory://"])
def test_arrays_and_attributes_come_back(tmp_path, scheme):
    url = f"{scheme}{tmp_path}/{'a b' if scheme == 'memory://' else 'a [b]*'}/folder"
    write(url)
    write(url, overwrite=True)
    folder = open_folder(url, "model")
    assert folder.attrs == {"count": 3, "list": [1.5, None]}
    for name, array in ARRAYS.items():
        found = pickle.loads(pickle.dumps(folder.reader(name)))()
        assert (found.shape, found.tolist(), found.flags.writeable) == (array.shape, array.tolist(), True)
    ids = folder.read_ids("range")
    assert (len(ids), ids.first) == (10**12, 7)
    assert sorted(folder.root.names()) == [folder.generation, "zarr.json"]


def test_a_url_that_is_a_pattern_is_refused():
    with pytest.raises(InputError, match="cannot hold"):
        write("memory://models/*")


def test_zarr_itself_reads_the_folder(path):
    root = zarr.open_group(path, mode="r")
    generation = root[root.attrs["r2rils"]["generations"][0]["name"]]
    assert sorted(generation.array_keys()) == sorted(ARRAYS)
    for name, array in ARRAYS.items():
        assert np.asarray(generation[name][...]).tolist() == array.tolist()


def test_long_text_is_cut_into_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "TEXT_CHUNK", 2)
    folder = write(tmp_path / "folder")
    assert len(folder.records["text"]["files"]) == 4
    assert folder.read("text").tolist() == ARRAYS["text"].tolist()


@pytest.mark.parametrize("damage", ["missing", "truncated", "altered"])
def test_damage_to_any_file_is_found_and_named(path, damage):
    for name, data in files_in(path).items():
        if damage == "missing":
            (path / name).unlink()
        else:
            (path / name).write_bytes(data[:-1] if damage == "truncated" else bytes([data[0] ^ 1]) + data[1:])
        with pytest.raises(DamagedError, match=name):
            open_folder(path).verify()
        (path / name).write_bytes(data)
    open_folder(path).verify()


def test_a_missing_chunk_is_never_read_as_zeros(path):
    next(path.glob("g-*/zeros/c/0")).unlink()
    with pytest.raises(DamagedError, match=r"chunk .*zeros/c/0 is missing"):
        open_folder(path).read("zeros")


def test_a_newer_format_is_refused_for_reading_and_for_overwriting(path):
    edit_mark(path, lambda mark: mark.update(format_version=99, generations="laid out anew"))
    for use in (open_folder, lambda path: write(path, overwrite=True)):
        with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
            use(path)


def test_the_wrong_path_is_explained(path, tmp_path):
    zarr.create_group(tmp_path / "foreign")
    (tmp_path / "file").write_text("1,2,3")
    assert kind_of(path) == "model"
    with pytest.raises(InputError, match="is a model, not a store"):
        open_folder(path, "store")
    for name in ("absent", "foreign", "file", "file/below"):
        assert kind_of(tmp_path / name) is None
        with pytest.raises(InputError, match="There is no store at"):
            open_folder(tmp_path / name, "store")
    for nonsense in (None, 7, "", "a\0b", "nowhere://bucket/x"):
        with pytest.raises(InputError):
            open_folder(nonsense)


def test_a_reader_tells_a_replaced_or_absent_folder_from_a_damaged_one(path):
    read = open_folder(path).reader("matrix")
    write(path, overwrite=True)
    with pytest.raises(InputError, match="overwritten while in use"):
        read()
    shutil.rmtree(path)
    with pytest.raises(InputError, match="cannot see") as caught:
        read()
    assert not isinstance(caught.value, DamagedError)


def test_a_folder_may_be_moved_and_the_directory_changed(path, tmp_path, monkeypatch):
    path.rename(tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    folder = open_folder("moved")
    monkeypatch.chdir(tmp_path.parent)
    assert folder.read("scalar") == 2.5


def test_a_forged_folder_reaches_no_other_file(path):
    def lead_out(generation, manifest):
        manifest["arrays"]["zeros"]["files"]["../../zarr.json"] = None

    forge(path, lead_out)
    with pytest.raises(DamagedError, match="does not follow the format"):
        open_folder(path)


def test_a_forged_folder_chooses_no_codec(path):
    def ask_for_gzip(generation, manifest):
        file = generation / "text/zarr.json"
        metadata = json.loads(file.read_text())
        metadata["codecs"][1:] = [{"name": "gzip", "configuration": {"level": 1}}]
        file.write_text(json.dumps(metadata))

    forge(path, ask_for_gzip)
    with pytest.raises(DamagedError, match="does not follow the format"):
        open_folder(path).read("text")


def test_credentials_stay_out_of_messages(monkeypatch):
    def refuse(url, **options):
        raise PermissionError(f"{url} refuses {options}")

    monkeypatch.setattr("fsspec.core.url_to_fs", refuse)
    place = Place.of("memory://user:hunter2@bucket/x?token=hunter3", {"nested": {"secret": "hunter4"}})
    with pytest.raises(InputError, match="refuses") as caught:
        open_folder(place)
    assert "hunter" not in f"{caught.value} {place} {place!r}"


def test_a_generation_keeps_its_version_and_the_mark_states_the_highest(tmp_path):
    def stated():
        return json.loads((tmp_path / "zarr.json").read_text())["attributes"]["r2rils"]["format_version"]

    for version, needed in [(1, 1), (2, 2), (1, 2), (1, 1)]:
        with FolderWriter(tmp_path, "checkpoint", version=version, overwrite=True, keep_previous=True) as new:
            new.publish({})
        assert (open_folder(tmp_path).version, stated()) == (version, needed)
