"""Where files come from: compression, archives, folders, globs, URLs and pipes."""

import bz2
import functools
import gzip
import http.server
import io
import lzma
import os
import pickle
import sys
import tarfile
import threading

import fsspec
import pandas as pd
import pyarrow as pa
import pytest

from r2rils_dist import InputError
from r2rils_dist._readers import open_source
from tests.readers.helpers import ENTRIES, lines, read, zipped

TEXT = ("user,item,rating\n" + lines()).encode()
FIRST, SECOND = lines(entries=ENTRIES[:4]), lines(entries=ENTRIES[4:])


def tarred(data):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("ratings.csv"), io.BytesIO(data))
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "gzip in two members": lambda data: gzip.compress(data[:30]) + gzip.compress(data[30:]),
    "bz2": bz2.compress,
    "bz2 in two streams": lambda data: bz2.compress(data[:30]) + bz2.compress(data[30:]),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "xz": lzma.compress,
    "zip": lambda data: zipped({"set/README.txt": "Hello", "set/r.csv": data, "__MACOSX/._r.csv": "\0"}),
    "gzip in zip": lambda data: zipped({"r.csv.gz": gzip.compress(data)}),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_packed_files_are_known_by_their_contents(write, pack):
    assert read(write(pack(TEXT), "ratings")) == ENTRIES
    assert read(write(pack(pd.DataFrame(ENTRIES, columns=list("abc")).to_parquet()))) == ENTRIES
    with pytest.raises(InputError, match=r"data.csv.* cannot be read"):
        read(write(pack(TEXT)[:-5]), skip_bad_lines=True)


def test_several_files_are_read_in_natural_order(write, tmp_path):
    first = write(FIRST, "parts/part-2.csv")
    second = write(gzip.compress(SECOND.replace(",", "\t").encode()), "parts/part-10.csv.gz")
    for name in ("_SUCCESS", ".part-2.csv.crc", "README.md", "_temporary/part-3.csv"):
        write("not, a table", f"parts/{name}")
    write("", "parts/part-5.csv")
    folder = tmp_path / "parts"
    for source in (
        folder,
        f"{folder}/",
        folder / "part-*",
        tmp_path / "pa*",
        f"{tmp_path}/**/part-*",
        [first, str(second)],
    ):
        assert read(source) == ENTRIES
    assert read(f"file://{folder}") == read(write(zipped({"a10": SECOND, "a2": FIRST}))) == ENTRIES
    assert read(write(TEXT, "odd [1]*?.csv")) == ENTRIES


@pytest.mark.parametrize(
    ("header", "second"),
    [
        ("item,user,rating", lines("{1},{0},{2}", ENTRIES[4:])),
        ("item,user,rating", "score,customer,film\n" + lines("{2},{0},{1}", ENTRIES[4:])),
        ("vara,user,betyg", "user,betyg,vara\n" + lines("{0},{2},{1}", ENTRIES[4:])),
    ],
    ids=["cut by split", "other names", "other order"],
)
def test_later_files_follow_the_first(write, header, second):
    first = write(f"{header}\n" + lines("{1},{0},{2}", ENTRIES[:4]), "a")
    assert read([first, write(second, "b")]) == ENTRIES


@pytest.mark.parametrize(
    "other",
    ["movieId,imdbId,tmdbId\n1,114709,862\n2,113497,8844\n", "1::F::1::10::48067\n2::M::56::16::70072\n"],
)
@pytest.mark.parametrize("name", ["links", "users"])
def test_another_table_in_the_folder_is_refused(write, other, name):
    write(TEXT, "set/ratings")
    with pytest.raises(InputError, match=name):
        read(write(other, f"set/{name}").parent)


def test_wide_files_need_row_ids(write):
    files = [write("user,a,b\nann,1,\n", "1"), write("user,b,c\nbob,2,3\n", "2")]
    assert read(files, layout="wide") == [("ann", "a", 1), ("bob", "b", 2), ("bob", "c", 3)]
    with pytest.raises(InputError, match="without row ids"):
        read([write("1.5,\n", "1"), write(",2.5\n", "2")], layout="wide")


def test_urls(write):
    memory = fsspec.filesystem("memory")
    memory.pipe({"/readers/a.csv": FIRST.encode(), "/readers/b.csv": SECOND.encode()})
    try:
        assert read("memory://readers") == read("memory://readers/*.csv") == ENTRIES
        assert not open_source("memory://readers").portable
    finally:
        memory.rm("/readers", recursive=True)
    archive = write(zipped({"movies.csv": "a,b", "set/ratings.csv": TEXT}), "data.zip")
    assert read(f"zip://set/ratings.csv::{archive}") == read(f"zip://*/ratings.csv::{archive}") == ENTRIES


def test_http_and_its_credentials(write, tmp_path):
    write(gzip.compress(TEXT), "r.gz")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            root = f"http://me:secret@127.0.0.1:{server.server_port}"
            assert read(f"{root}/r.gz?token=secret") == ENTRIES
            assert "secret" not in repr(open_source(f"{root}/r.gz?token=secret"))
            with pytest.raises(InputError, match="does not exist") as caught:
                read(f"{root}/gone?token=secret")
            assert "secret" not in str(caught.value)
        finally:
            server.shutdown()


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(PACKERS["zip"](TEXT))))
    source = open_source("-")
    assert not source.portable
    assert [len(batch.rows) for _ in range(2) for batch in source.batches()] == [6, 6]
    assert read(io.BytesIO(TEXT)) == read(io.StringIO(TEXT.decode())) == ENTRIES


def test_a_named_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=(TEXT,), daemon=True).start()
    assert read(tmp_path / "pipe") == ENTRIES


def test_parts_do_not_depend_on_the_working_directory(write, tmp_path, monkeypatch):
    path = write(TEXT)
    monkeypatch.chdir(tmp_path)
    part = pickle.loads(pickle.dumps(open_source("data.csv").parts[0]))
    monkeypatch.chdir("/")
    assert len(next(part()).rows) == 6
    path.unlink()
    with pytest.raises(InputError, match="every worker must be able to see it"):
        next(part())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"[Content_Types].xml": "<a/>"}), "spreadsheet.*CSV"),
        (zipped({}), "no data files"),
        (zipped({"inner.zip": zipped({"a": TEXT})}), "archive inside an archive"),
        (tarred(TEXT), "tar archive"),
        (pickle.dumps(ENTRIES), "pickle"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"<!DOCTYPE html>\n<p>1,2,3", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_other_formats_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content))


def test_places_without_data(tmp_path):
    for place, message in [
        (tmp_path / "gone.csv", "does not exist"),
        (tmp_path / "*.csv", "No file matches"),
        (tmp_path, "holds no data files"),
        ("", "path is empty"),
        ("nosuchscheme://bucket/key", "Protocol not known"),
    ]:
        with pytest.raises(InputError, match=message):
            read(place)
