"""Errors of the storage that pass and that stay, and servers that write into the file itself."""

import builtins
import errno
import itertools
import logging
import os
import pickle
import sys
from unittest.mock import Mock

import dask
import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._errors import StorageError
from r2rils_dist._folders.place import Place
from r2rils_dist._folders.remote import put
from tests.store.test_writer import number_in, write


def fail_to_open(monkeypatch, folder, error, times):
    opened, real = itertools.count(), open

    def flaky(file, *args, **kwargs):
        if str(file).startswith(str(folder)) and next(opened) < times:
            raise error
        return real(file, *args, **kwargs)

    monkeypatch.setattr(builtins, "open", flaky)


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that were to be slept, and were not."""
    asked = []
    clock = Mock(sleep=asked.append, monotonic=lambda: sum(asked))
    monkeypatch.setattr("r2rils_dist._runtime.retrying.time", clock)
    return asked


@pytest.mark.parametrize("error", [OSError(errno.ESTALE, "Stale"), ConnectionResetError(), TimeoutError()])
def test_an_error_that_passes_costs_only_time(tmp_path, monkeypatch, pauses, error):
    fail_to_open(monkeypatch, tmp_path, error, 3)
    write(tmp_path, 1)
    fail_to_open(monkeypatch, tmp_path, error, 3)
    assert (number_in(tmp_path), len(pauses)) == (1, 6)


def test_an_error_that_stays_is_given_up_after_growing_pauses(tmp_path, monkeypatch, pauses):
    write(tmp_path, 1, "model")
    fail_to_open(monkeypatch, tmp_path, OSError(errno.ESTALE, "Stale file handle"), np.inf)
    with pytest.raises(rd.InputError, match=r"^Cannot read .*Stale file handle.*for 30 s") as caught:
        rd.load_model(tmp_path)
    assert sum(pauses) == pytest.approx(30)
    assert pauses[5] > 8 * pauses[0]
    from_a_worker = pickle.loads(pickle.dumps(caught.value))
    assert (type(from_a_worker), from_a_worker.errno) == (StorageError, errno.ESTALE)


def test_a_closed_path_is_bad_input_at_once(tmp_path, monkeypatch, pauses):
    fail_to_open(monkeypatch, tmp_path, PermissionError(errno.EACCES, "Permission denied"), np.inf)
    with pytest.raises(rd.InputError, match="permissions") as caught:
        write(tmp_path, 1)
    assert not pauses
    assert not isinstance(caught.value, StorageError)


def serve_ftp(folder):
    """While a file named ``cut`` exists, an upload that holds its text is cut off half way."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import DTPHandler, FTPHandler
    from pyftpdlib.servers import FTPServer

    class Cutting(DTPHandler):
        def recv(self, size):
            data = super().recv(size)
            if (folder / "cut").exists() and (folder / "cut").read_bytes() in data:
                os.write(self.file_obj.fileno(), data[: len(data) // 2])
                self.cmd_channel.close()
                return b""
            return data

    logging.basicConfig(level=logging.ERROR)
    FTPHandler.authorizer, FTPHandler.dtp_handler = DummyAuthorizer(), Cutting
    FTPHandler.authorizer.add_user("me", "dummy", str(folder), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), FTPHandler)
    print(f"ftp://me:dummy@127.0.0.1:{server.address[1]}", flush=True)
    server.serve_forever()


def test_a_connection_that_drops_while_the_mark_is_replaced_leaves_the_earlier_one(processes, tmp_path):
    url = processes.start(serve_ftp, tmp_path).first_line() + "/folder"
    write(url, 1)
    (tmp_path / "cut").write_text("generations")
    with dask.config.set({"r2rils.storage-timeout": 0.05}), pytest.raises(StorageError):
        write(url, 2, overwrite=True)
    assert number_in(url) == 1
    (tmp_path / "cut").unlink()
    write(url, 3, overwrite=True)
    assert (number_in(url), len(Place.of(url).names())) == (3, 2)


def test_smb_is_asked_to_replace_and_a_server_that_cannot_rename_is_written_in_place(monkeypatch):
    smbclient, sent = Mock(), []
    monkeypatch.setitem(sys.modules, "smbclient", smbclient)
    put(Mock(["makedirs"], protocol="smb", host="nas", port=None), "/share/mark", sent.append)
    draft = "\\\\nas" + sent.pop().replace("/", "\\")
    smbclient.replace.assert_called_once_with(draft, r"\\nas\share\mark", port=445)

    sftp = Mock(["makedirs", "mv", "rm"], protocol=("sftp", "ssh"))
    sftp.mv.side_effect = OSError("Operation unsupported")
    put(sftp, "/home/mark", sent.append)
    assert sent[1:] == ["/home/mark"]
    sftp.rm.assert_called_once_with(sent[0])
