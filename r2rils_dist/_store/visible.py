"""Whether a cluster's workers can see a folder, asked before any work depends on it."""

from __future__ import annotations

import asyncio
import logging
import time
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from .._errors import InputError
from .._folders.arrays import METADATA
from .._folders.place import Place
from .._folders.remote import PARTIAL
from .._runtime.parallel import ordered_map
from .._runtime.waiting import WorkerLost, all_have_left, wait_for_workers, watched
from .contents import BlockLoader
from .matrix import Matrix
from .resources import Resources

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.store")

PATIENCE_SECONDS = 2  # a network file system may show a new file late
ANSWER_SECONDS = 8  # for all workers; after that, any one is asked


def _problem(file: Place, write: bool) -> str | None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    try:
        while file.read(0, 1) is None:
            if time.monotonic() > deadline:
                return "There is no such folder there."
            time.sleep(0.2)
        if write:
            trial = file.beside(f"{PARTIAL}{uuid.uuid4().hex}")
            trial.write([b"trial"])
            trial.remove()
    except (InputError, OSError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None


async def _problem_in_thread(file: Place, write: bool) -> str | None:
    return await asyncio.to_thread(_problem, file, write)


def blind_worker(file: Place, client: Client, write: bool = False) -> str | None:
    """Who cannot read ``file``, or ``write`` beside it, and why. Workers that die meanwhile do not count."""
    workers = wait_for_workers(client)
    answers = {}
    ask_all = partial(
        client.run,
        _problem_in_thread,
        file,
        write,
        workers=list(workers),
        on_error="ignore",
        callback_timeout=ANSWER_SECONDS,
    )
    with suppress(OSError, CancelledError, WorkerLost):
        answers = watched(ask_all, partial(all_have_left, client, workers))
    if not answers:
        answers = {
            "that ran the check": next(ordered_map(_problem, [file], client, label="check", shared=(write,)))
        }
    return next((f"Worker {worker}: {problem}" for worker, problem in answers.items() if problem), None)


def check_visible(matrix: Matrix, client: Client | None) -> None:
    """Raise InputError if a worker cannot read the store."""
    loader = matrix.loaders[0]
    if client is None or not isinstance(loader, BlockLoader):
        return
    array = loader.indptr
    blind = blind_worker(array.root / array.generation / METADATA, client)
    if blind:
        array()  # says so, if the store is gone for this process too
        raise InputError(
            f"The workers cannot see the store {matrix.location}. {blind} Ingest the data to a file system "
            "that all workers share, or to a URL such as s3://, and fit that store."
        )


def able_to_write(generation: Place, resources: Resources) -> Resources:
    """``resources``; or this machine's alone, if the workers cannot see the folder that is being written."""
    if resources.client is not None and (blind := blind_worker(generation / METADATA, resources.client)):
        log.warning("The workers cannot see %s, so this process writes it alone. %s", generation, blind)
        return resources.local()
    return resources
