"""Whether a cluster's workers can see a folder, asked before any work depends on it."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Collection
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from .._errors import InputError
from .._runtime.parallel import ordered_map
from .._runtime.waiting import WorkerLost, wait_for_workers, watched
from .place import Place
from .remote import PARTIAL

if TYPE_CHECKING:
    from distributed import Client

PATIENCE_SECONDS = 2  # a network file system may show a new file late
ANSWER_SECONDS = 8  # for each worker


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


def problems_with(
    file: Place, client: Client, workers: Collection[str], write: bool = False
) -> dict[str, str | None]:
    """For each worker that answers in time, why it cannot read ``file`` or ``write`` beside it, or None."""
    answers: dict[str, str | None] = {}

    async def ask(address: str) -> None:
        with suppress(OSError, CancelledError):
            call = client.run(
                _problem_in_thread, file, write, workers=[address], on_error="ignore", asynchronous=True
            )
            answers.update(await asyncio.wait_for(call, ANSWER_SECONDS))

    async def ask_all() -> None:
        await asyncio.gather(*map(ask, workers))

    with suppress(OSError, CancelledError, WorkerLost):
        watched(partial(client.sync, ask_all), lambda: client.status != "running")
    return answers


def blind_worker(file: Place, client: Client, write: bool = False) -> str | None:
    """Who cannot read ``file``, or ``write`` beside it, and why. Workers that die meanwhile do not count."""
    answers = problems_with(file, client, wait_for_workers(client), write)
    if not answers:
        checks = ordered_map(_problem, [file], client, label="check-folder", shared=(write,))
        answers = {"that ran the check": next(checks)}
    return next((f"Worker {worker}: {problem}" for worker, problem in answers.items() if problem), None)
