"""Passing errors of the storage, and paths as Windows writes them."""

import errno
import gzip
import http.server
import io
import os
import threading
from types import SimpleNamespace

import dask
import fsspec
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from r2rils_dist import InputError
from r2rils_dist._errors import StorageError
from r2rils_dist._readers.files import listing
from r2rils_dist._runtime import retrying
from tests.readers.helpers import lines, read, zipped

ENTRIES = [(k // 7, k % 7, k / 4) for k in range(700)]
TEXT = ("user,item,rating\n" + lines(entries=ENTRIES)).encode()
CONTENTS = {
    "text": TEXT,
    "gzip": gzip.compress(TEXT),
    "zip": zipped({"a.csv": TEXT}),
    "parquet": pd.read_csv(io.BytesIO(TEXT)).to_parquet(),
}


class Flaky(MemoryFileSystem):
    """Fails at the calls whose numbers ``fails`` picks; a failed read has moved the position."""

    protocol = "flaky"
    calls, fails = 0, None

    @classmethod
    def call(cls):
        cls.calls += 1
        if cls.fails(cls.calls):
            raise OSError(errno.ESTALE, "Stale file handle")

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def info(self, path, **kwargs):
        self.call()
        return super().info(path, **kwargs)

    def _open(self, path, mode="rb", **kwargs):
        self.call()
        return FlakyFile(self.store[path].getvalue())


class FlakyFile(io.BytesIO):
    def read(self, size=-1):
        data = super().read(size)
        Flaky.call()
        return data


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(retrying, "_FIRST_PAUSE", 1e-4)


@pytest.fixture(params=CONTENTS)
def flaky(request):
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    MemoryFileSystem().pipe("/flaky/data", CONTENTS[request.param])
    yield "flaky://flaky/data"
    MemoryFileSystem().rm("/flaky", recursive=True)


def test_passing_errors_are_outlasted(flaky, small_chunks):
    Flaky.calls, Flaky.fails = 0, lambda call: call % 3 == 1
    assert read(flaky) == ENTRIES
    assert Flaky.calls > 6


def test_a_lasting_error_at_any_call_is_the_storages_fault(flaky):
    Flaky.calls, Flaky.fails = 0, lambda call: False
    read(flaky)
    for first in range(1, Flaky.calls + 1):
        Flaky.calls, Flaky.fails = 0, lambda call, first=first: call >= first
        with dask.config.set({"r2rils.storage-timeout": 0.001}), pytest.raises(StorageError, match="Stale"):
            read(flaky)


def test_a_download_that_is_refused_and_then_cut_goes_on():
    pytest.importorskip("aiohttp")
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(503 if len(requests) < 3 else 200)
            self.send_header("Content-Length", str(len(TEXT)))
            self.end_headers()
            self.wfile.write(TEXT[:1000] if len(requests) < 6 else TEXT)

        def log_message(self, *words):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert read(f"http://127.0.0.1:{server.server_port}/data.csv") == ENTRIES
        finally:
            server.shutdown()
    assert len(requests) >= 6


@pytest.fixture
def windows(monkeypatch):
    """``abspath`` gives backslashes, which fsspec takes, though it lists with slashes."""
    local = listing.LocalFileSystem
    strip = local._strip_protocol
    path = SimpleNamespace(**vars(os.path) | {"abspath": lambda path: path.replace("/", "\\")})
    monkeypatch.setattr(listing, "os", SimpleNamespace(**vars(os) | {"sep": "\\", "path": path}))
    monkeypatch.setattr(local, "_strip_protocol", classmethod(lambda _, path: strip(path.replace("\\", "/"))))


def test_only_what_is_below_a_folder_can_be_hidden_on_windows(write, windows):
    write("9,9,9\n", ".cache/data/_temporary/part")
    folder = write(TEXT, ".cache/data/part").parent
    assert read(folder) == read(folder / "*") == ENTRIES


def test_a_delta_table_is_refused_on_windows(write, windows):
    write("{}", "table/_delta_log/0.json")
    with pytest.raises(InputError, match="Delta table"):
        read(write(CONTENTS["parquet"], "table/part.parquet").parent)


def test_hidden_folders_in_an_archive_with_backslashes(write):
    assert read(write(zipped({"data\\part": TEXT, "data\\.checkpoints\\part": TEXT}))) == ENTRIES
