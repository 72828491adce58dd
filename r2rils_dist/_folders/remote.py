"""Putting a file on a server, so that it appears whole or not at all."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from .._runtime.retrying import is_unsupported, may_pass

PARTIAL = ".partial-"  # begins the name of everything that is still being written

# These write into the file itself, where an object store shows an object only once it is complete.
_FILE_SERVERS = {"ftp", "sftp", "smb", "ssh"}


def _protocols(fs: Any) -> set[str]:
    return {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)


def forget_connection(url: str) -> None:
    """fsspec keeps its connection to a file server for later calls, even after it has dropped."""
    import fsspec

    if (protocol := url.partition("://")[0]) in _FILE_SERVERS:
        fsspec.get_filesystem_class(protocol).clear_instance_cache()


class _WithoutThreads(ThreadPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*args, **options))
        except Exception as error:
            future.set_exception(error)
        return future


def stay_usable_at_exit() -> None:
    """Python shuts its thread pools down before it runs finalizers, and fsspec's event loop needs one."""
    if not threading.main_thread().is_alive():
        from fsspec.asyn import get_loop

        get_loop().set_default_executor(_WithoutThreads())


def put(fs: Any, path: str, send: Callable[[str], object], drafts: str | None = None) -> None:
    """``send(path)``; on a file server, to a draft in ``drafts`` or beside it, which is then renamed."""
    directory = path.rpartition("/")[0]
    if not hasattr(fs, "split_path"):  # object stores have no directories, and would make a bucket
        fs.makedirs(directory, exist_ok=True)
    if not _protocols(fs) & _FILE_SERVERS:
        send(path)
        return
    draft = f"{drafts or directory}/{PARTIAL}{uuid.uuid4().hex}"
    try:
        send(draft)
        if _renamed(fs, draft, path):
            return
        send(path)
    except BaseException:
        _discard(fs, draft)
        raise
    _discard(fs, draft)


def _renamed(fs: Any, draft: str, path: str) -> bool:
    """False if the server cannot rename, or not over another file."""
    try:
        if "smb" in _protocols(fs):  # its ``mv`` never replaces a file
            import smbclient

            old, new = (f"//{fs.host}{name}".replace("/", "\\") for name in (draft, path))
            smbclient.replace(old, new, port=fs.port or 445)
        else:
            fs.mv(draft, path)
    except Exception as error:
        if may_pass(error) or isinstance(error, EOFError):
            raise
        return False
    return True


def _discard(fs: Any, path: str) -> None:
    with suppress(Exception):
        fs.rm(path)


def put_bytes(fs: Any, path: str, data: bytes, exclusive: bool, drafts: str | None) -> None:
    """With ``exclusive``, raise FileExistsError if there is a file. Only an object store is sure of it."""
    if exclusive:
        fs.invalidate_cache()
        if fs.exists(path):
            raise FileExistsError(path)

    def send(target: str) -> None:
        if exclusive:
            try:
                fs.pipe_file(target, data, mode="create")
                return
            except Exception as error:
                if not is_unsupported(error):  # as conditional writes are, on some servers that imitate S3
                    raise
        fs.pipe_file(target, data)

    put(fs, path, send, drafts)
