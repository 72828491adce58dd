"""Trying again after a failure that may pass: a lost worker, or an error of the storage."""

from __future__ import annotations

import errno
import logging
import random
import socket
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import TypeVar

from .._errors import ClusterError, InputError, StorageError
from .settings import seconds
from .urls import redact
from .waiting import WorkerLost

log = logging.getLogger("r2rils_dist.retry")

T = TypeVar("T")

ATTEMPTS = 12  # at one piece of work, before the work itself is blamed for the lost workers
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 8.0  # seconds

_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_PASSING_ERRNO_NAMES = (
    "EAGAIN EBUSY EHOSTDOWN EHOSTUNREACH EIO ENETDOWN ENETRESET ENETUNREACH EREMOTEIO ESTALE"
)
_PASSING_ERRNOS = {getattr(errno, name) for name in _PASSING_ERRNO_NAMES.split() if hasattr(errno, name)}
# Python's, botocore's, aiohttp's and ftplib's. They go by name, since those libraries are optional.
_PASSING_TYPES = {
    *("ConnectionError", "TimeoutError", "IncompleteRead", "HTTPClientError", "IncompleteReadError"),
    *("ClientConnectionError", "error_temp"),
}


def despite_lost_workers(attempt: Callable[[], T], what: str) -> T:
    """``attempt()``, repeated while it fails for a lost worker. An error in a task is raised as it is."""
    for number in range(ATTEMPTS):
        time.sleep(0.05 * number)
        try:
            return attempt()
        except Exception as error:
            if not _tells_of_a_loss(error):
                raise
            cause = f"{type(error).__name__}: {error}"
            log.debug("%s runs again after %s", what, cause)
    raise ClusterError(
        f"{what} lost a worker {ATTEMPTS} times in a row, last with {cause}. If the workers run out of "
        "memory, give them more, or fewer threads, or lower the memory budget; their logs will say."
    )


def _tells_of_a_loss(error: Exception) -> bool:
    from distributed import KilledWorker

    if isinstance(error, WorkerLost | CancelledError | KilledWorker):
        return True
    # Dask also tells of a loss with these two, but so may a task of its own trouble. A task's error
    # arrives with the traceback from its worker, so the innermost frame says who raised it.
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    raiser = frame.f_globals.get("__name__", "").partition(".")[0]
    return isinstance(error, OSError | KeyError) and raiser in ("distributed", "tornado", "asyncio")


def storage_timeout() -> float:
    """Seconds for which a read or a write is tried again."""
    return seconds("r2rils.storage-timeout", 30)


def despite_storage_errors(call: Callable[[], T], what: str, explain: Callable[[Exception], str] = str) -> T:
    """``call()``, repeated with growing pauses after errors that may pass, and then StorageError.

    ``what`` completes "Cannot ...", as in "read s3://bucket/key". Any other error is raised as it is.
    A stop does not cut the tries short, since they may be saving the checkpoint that it asks for.
    """
    pause, deadline = _FIRST_PAUSE, None
    while True:
        try:
            return call()
        except Exception as error:
            if not may_pass(error):
                raise
            problem = redact(f"Cannot {what}: {explain(error).rstrip('.') or type(error).__name__}.")
            if deadline is None:
                deadline = time.monotonic() + storage_timeout()
                log.warning("%s Trying again for up to %g s.", problem, storage_timeout())
            elif time.monotonic() >= deadline:
                raise StorageError(
                    getattr(error, "errno", None) or errno.EIO,
                    f"{problem} The storage kept failing for {storage_timeout():g} s. Check that it can be "
                    "reached and run the job again, or wait longer (Dask's setting r2rils.storage-timeout).",
                ) from None
        # At random, so that many workers do not come back at the same moment.
        time.sleep(min(pause * (0.5 + random.SystemRandom().random()), max(deadline - time.monotonic(), 0)))
        pause = min(2 * pause, _LONGEST_PAUSE)


def may_pass(error: BaseException) -> bool:
    """Whether the storage or the network is at fault, and not the path, the credentials or the contents."""
    if isinstance(error, InputError):  # a StorageError too, which has had its tries
        return False
    chain = list(_with_causes(error))
    for link in chain:
        if type(link).__name__ == "ClientPayloadError":  # aiohttp's cut download; its cause claims status 400
            return True
        if status := _http_status(link):
            return status in _PASSING_STATUSES
        if isinstance(link, socket.gaierror):
            return link.errno == socket.EAI_AGAIN
    names = {kind.__name__ for link in chain for kind in type(link).__mro__}
    if "SSLCertVerificationError" in names:
        return False
    return bool(names & _PASSING_TYPES) or any(getattr(e, "errno", None) in _PASSING_ERRNOS for e in chain)


def is_unsupported(error: BaseException) -> bool:
    """Whether a server has answered that it does not implement the request."""
    return any(_http_status(link) == 501 for link in _with_causes(error))


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):  # a chain can be a loop
        if error is None:
            return
        yield error
        error = error.__cause__


def _http_status(error: BaseException) -> int | None:
    """As botocore, aiohttp, and the clients for Azure and Google give it. None if it is no failure's."""
    response = getattr(error, "response", None)
    if isinstance(response, Mapping):
        if response.get("Error", {}).get("Code") in ("RequestTimeout", "ConditionalRequestConflict"):
            return 408  # S3 asks for another try with these, under the statuses 400 and 409
        found = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    else:
        found = getattr(error, "status", 0) or getattr(error, "status_code", 0) or getattr(error, "code", 0)
    return found if isinstance(found, int) and 400 <= found < 600 else None
