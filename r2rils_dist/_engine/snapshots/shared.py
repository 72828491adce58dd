"""The folder that a fit's client and workers share for snapshots, and the move to another when it fails."""

from __future__ import annotations

import logging
import os
import re
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._errors import ClusterError, InputError
from ..._folders.folder import GENERATION, Options
from ..._folders.place import Place
from ..._folders.tall import Tall
from ..._folders.visible import blind_worker, problems_with
from ..._runtime.probe import usable_workers
from ..._runtime.settings import setting
from ..._store.contents import BlockLoader
from ..._store.ingestion.spill import Scratch
from ..._store.matrix import Matrix
from .saved import ClientMemory, Saved, ScratchLost, Snapshots

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.engine")

_REMOTE_LOOK_SECONDS = 30.0  # between two looks at a folder that costs a request
_MOST_EMPTYINGS = 3  # of one place, before another is tried


class Folders(NamedTuple):
    """Those that the user has named."""

    scratch: Any = None
    checkpoint: Any = None
    storage_options: Options = None


class SharedFolder:
    """``current`` is the folder in use, once one has been ``found``."""

    def __init__(self, client: Client, matrix: Matrix, folders: Folders) -> None:
        self._client, self._options = client, folders.storage_options
        self._parents = _parents(matrix, folders)
        self._used: list[Snapshots] = []  # the last is the current one
        self._seen_by: set[str] = set()
        self._looked = time.monotonic()

    @property
    def found(self) -> bool:
        return bool(self._used)

    @property
    def current(self) -> Snapshots:
        return self._used[-1]

    def find(self) -> str | None:
        """Take the first place that every worker can use. Returns why there is none, if so."""
        problem = self._take_first(
            self._parents, lambda new: blind_worker(new.mark, self._client, write=True)
        )
        cure = "name one with --scratch or Dask's setting temporary-directory"
        return problem and f"the workers share no folder for snapshots ({problem.rstrip('.')}); {cure}"

    def unchecked(self, workers: set[str]) -> set[str]:
        return workers - self._seen_by if self.found and type(self.current) is Snapshots else set()

    def check(self, new: Collection[str], workers: Collection[str]) -> dict[str, str | None]:
        """As ``problems_with``, for the ``new`` among the workers. For their sake the snapshots may move."""
        self.look()
        if isinstance(old := self.current, ClientMemory):
            return dict.fromkeys(new)
        answers = problems_with(old.mark, self._client, new, write=True)
        others = [parent for parent in self._parents if parent != old.parent]
        blind = next((address for address, problem in answers.items() if problem), None)
        if blind and not self._take_first(others, lambda folder: self._take_over(folder, workers)):
            log.warning(
                "The worker %s cannot use %s, so the snapshots move to %s.",
                blind,
                old.place,
                self.current.place,
            )
            answers = dict.fromkeys(answers)
        self._seen_by |= {address for address, problem in answers.items() if not problem}
        return answers

    def look(self) -> None:
        """Replace a folder that has been emptied. Its arrays are then lost, unless the workers hold them."""
        remote_too = time.monotonic() - self._looked > _REMOTE_LOOK_SECONDS
        self._looked = time.monotonic() if remote_too else self._looked
        for folder in self._used:
            if type(folder) is Snapshots and not folder.is_lost and (folder.place.local or remote_too):
                with suppress(InputError, OSError):  # a folder that does not answer may yet be whole
                    folder.is_lost = folder.mark.read(0, 1) is None
        if (old := self.current).is_lost:
            if sum(each.is_lost and each.parent == old.parent for each in self._used) >= _MOST_EMPTYINGS:
                self._parents.remove(old.parent)
            self._replace(f"The folder {old.place} has been emptied.", with_workers=True)

    def replace_full(self, folder: Snapshots, problem: str, with_workers: bool = True) -> None:
        """After a write there has failed. What the folder holds can still be read."""
        self.look()
        if folder is self.current:
            self._parents.remove(folder.parent)
            self._replace(f"{problem.partition(' Make room')[0].rstrip('.')}.", with_workers)

    def write(self, array: Tall) -> Saved:
        """From this process."""
        self.look()
        while True:
            folder = self.current
            try:
                return folder.write(array)
            except (InputError, OSError) as error:
                if isinstance(error, ScratchLost) or f"write {folder.place}" not in str(error):
                    raise
                self.replace_full(folder, getattr(error, "strerror", None) or str(error))

    def _replace(self, problem: str, with_workers: bool) -> None:
        def blind(new: Snapshots) -> str | None:
            with suppress(ClusterError):
                workers = self._seen_by & usable_workers(self._client).keys() if with_workers else ()
                answers = problems_with(new.mark, self._client, workers, write=True)
                return next(filter(None, answers.values()), None)
            return None

        if not Context().run(self._take_first, self._parents, blind):  # a stop waits for its checkpoint
            log.warning("%s The snapshots of the rows now go to %s.", problem, self.current.place)
            return
        self._used.append(ClientMemory())
        log.warning("%s No other folder serves, so the client gathers the snapshots of the rows.", problem)

    def _take_first(self, parents: list[Any], problem_with: Callable[[Snapshots], str | None]) -> str | None:
        """Returns what is wrong with the first place, if none will do."""
        first = None
        for parent in parents:
            try:
                folder = Snapshots(parent, self._options, self._client)
                problem = problem_with(folder)
            except (InputError, OSError) as error:
                first = first or getattr(error, "strerror", None) or str(error)
                continue
            if not problem:
                self._used.append(folder)
                return None
            first = first or f"{folder.place}: {problem}"
        return first or "there is no other place"

    def _take_over(self, folder: Snapshots, workers: Collection[str]) -> str | None:
        """Copy all saved arrays there, if these workers can use it."""
        if problem := next(
            filter(None, problems_with(folder.mark, self._client, workers, True).values()), None
        ):
            return problem
        arrays = [array for old in self._used if not old.is_lost for array in old.arrays]
        plain = (Tall(array.starts, array.loaders, array.shape[1:], array.dtype) for array in arrays)
        for array, copy in zip(arrays, list(map(folder.write, plain)), strict=True):
            array.become(copy)
        return None


def is_temporary(path: str) -> bool:
    """Whether it lies in a job's scratch folder."""
    return re.search(re.escape(Scratch.PREFIX) + GENERATION.pattern, path) is not None


def _parents(matrix: Matrix, folders: Folders) -> list[Any]:
    """The scratch folder if one is named; beside the checkpoint or the store; and the temporary folder.

    That one, given as None, is usually each node's own. It comes before URLs, which are slower.
    """
    loader, options = matrix.loaders[0], folders.storage_options
    neighbours = [] if folders.checkpoint is None else [Place.of(folders.checkpoint, options)]
    neighbours += [loader.indptr.root] if isinstance(loader, BlockLoader) else []
    beside = [parent for place in neighbours for parent in _parent(place)]
    named = [name for name in (folders.scratch, setting("temporary-directory")) if name]
    parents = [*named, *(p for p in beside if p.local), *[None] * (not setting("temporary-directory"))]
    parents += [parent for parent in beside if not parent.local]
    return [parent for k, parent in enumerate(parents) if parent not in parents[:k]]


def _parent(place: Place) -> Iterator[Place]:
    """None for a bucket, a URL with a query or a chain, or a store that is itself temporary."""
    if is_temporary(place.url + place.inside):
        return
    if place.local:
        yield Place(os.path.dirname(place.local))
    elif plain := re.fullmatch(r"[\w+.-]+://[^/?]+/(?!.*::)[^?]+", place.url + place.inside):
        yield Place(plain[0].rpartition("/")[0], place.options)
