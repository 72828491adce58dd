"""A job's ledger on disk: written atomically, in a bounded share of the time, and checked on resuming."""

from __future__ import annotations

import json
import logging
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._engine.shelf import Shelf
from .._errors import DamagedError, InputError
from .._folders.folder import Folder, Options, expecting_format, kind_of, open_folder
from .._folders.tall import Tall
from .._folders.writer import FolderWriter, check_output, remove_folder
from .._options import Settings
from .._runtime.settings import setting
from .._solver.method import Result
from .._solver.penalised.answer import settled
from .._store.matrix import Matrix
from .kinds.kind import SideFeatures
from .ledger import Ledger
from .schema import FORMER_IDENTITY, VERSION, ledger_from_tree, ledger_to_tree

log = logging.getLogger("r2rils_dist.checkpoint")

KIND = "checkpoint"
_SHARE = 0.025
_START_OVER = "Give another checkpoint folder, or delete this one to start over."


def job_identity(
    matrix: Matrix, settings: Settings, init: str, validation: Matrix | None, features: SideFeatures
) -> dict[str, Any]:
    """What must be equal for a job to resume."""
    identity = {"data": _described(matrix), "validation": _described(validation), "init": init}
    for name, side in zip(
        ("row_features", "col_features"), features[:: -1 if matrix.transposed else 1], strict=True
    ):
        identity[name] = "none" if side is None else side.identity
    return identity | settings.identity()


def _described(matrix: Matrix | None) -> str:
    if matrix is None:
        return "none"
    m, n = matrix.shape[::-1] if matrix.transposed else matrix.shape
    return f"{m} x {n} with {matrix.n_entries} entries (digest {matrix.fingerprint[:16]})"


class Checkpoint:
    """With ``periodic`` false it is written only when a job is cut short."""

    def __init__(self, path: Any, storage_options: Options, periodic: bool) -> None:
        self._path, self._options, self.periodic = path, storage_options, periodic
        check_output(path, True, KIND, storage_options)
        self._share = float(setting("r2rils.checkpoint-share", _SHARE))
        self._job: dict[str, Any] = {}  # the attributes that say which job it is
        self._saved: Callable[[], Ledger | None] = lambda: None  # weak, or it would keep old factors
        self._next = 0.0

    @cached_property
    def _folder(self) -> Folder | None:
        if kind_of(self._path, self._options) is None:
            return None
        try:
            return open_folder(self._path, KIND, storage_options=self._options, fall_back=True)
        except DamagedError as error:
            raise DamagedError(f"{error} No whole checkpoint is left there. {_START_OVER}") from None

    def saved(self, name: str) -> Any:
        """That part of the saved job's identity, or None if no job has been saved."""
        if self._folder is None:
            return None
        with expecting_format(self._folder.manifest):
            return str((FORMER_IDENTITY | self._folder.attrs["identity"])[name])

    @property
    def verbatim(self) -> bool:
        """Whether ids that are times keep the input's spelling, as in a job begun under format 1."""
        return self._folder is not None and (self._folder.version == 1 or "verbatim" in self._folder.attrs)

    def resume(self, identity: dict[str, Any], shelf: Shelf) -> Ledger:
        """The ledger to go on from, which is empty if nothing has been saved."""
        self._job, folder = (
            {"identity": identity} | ({"verbatim": True} if self.verbatim else {}),
            self._folder,
        )
        del self._folder  # later saves replace it, so another attempt must open it anew
        if folder is None:
            return Ledger()
        with expecting_format(folder.manifest):
            theirs = FORMER_IDENTITY | folder.attrs["identity"]
            differences = [
                f"{k} was {theirs[k]} and is now {v}" for k, v in identity.items() if theirs[k] != v
            ]
            if differences:
                raise InputError(
                    f"The checkpoint in {folder.location} is from another job: {'; '.join(differences)}. "
                    + _START_OVER
                )
            tree = json.loads(folder.read("ledger").tobytes(), object_hook=partial(_read, folder))
            ledger = _detached(ledger_from_tree(tree), shelf)
        self._saved = weakref.ref(ledger)
        log.info("Resuming from iteration %d of the checkpoint in %s.", len(ledger.history), folder.location)
        return ledger

    def save_if_due(self, ledger: Ledger) -> None:
        if self.periodic and time.monotonic() >= self._next:
            self.save(ledger)

    def save_to(self, path: Any, ledger: Ledger) -> None:
        """In another place, where this job can resume from it."""
        other = Checkpoint(path, self._options, periodic=False)
        other._job = self._job
        other.save(ledger)

    def save(self, ledger: Ledger) -> None:
        if ledger is self._saved() or not ledger.history:
            return
        began = time.monotonic()
        with FolderWriter(
            self._path,
            KIND,
            overwrite=True,
            storage_options=self._options,
            keep_previous=True,
            version=VERSION,
        ) as out:
            written: dict[int, dict[str, Any]] = {}

            def write(array: Any) -> Any:
                if isinstance(array, np.generic):
                    return array.item()
                if id(array) not in written:
                    written[id(array)] = _write(out, f"array-{len(written)}", array)
                return written[id(array)]

            tree = ledger_to_tree(ledger)
            out.write("ledger", np.frombuffer(json.dumps(tree, default=write).encode(), np.uint8))
            last = ledger.history[-1]
            summary = {
                "iteration": last.iteration,
                "stage": last.stage,
                "rank": last.rank,
                "ridge": last.ridge,
            }
            out.publish(self._job | summary)
        self._saved, self._next = weakref.ref(ledger), began + (time.monotonic() - began) / self._share
        log.debug("Saved a checkpoint at iteration %d.", last.iteration)


def _write(out: FolderWriter, name: str, array: Any) -> dict[str, Any]:
    """An array that is on the workers or on the shelf is written a piece at a time."""
    array = array.array() if hasattr(array, "array") else array
    if not isinstance(array, Tall) or array.ndim == 1:
        out.write(name, array)
        return {"array": name}
    names = [f"{name}-{k}" for k in range(len(array.starts) - 1)]
    for each, record in zip(
        names, array.write_pieces([out.place / each for each in names], True), strict=True
    ):
        out.add(each, record)
    return {"pieces": names}


def _read(folder: Folder, item: dict[str, Any]) -> Any:
    if item.keys() != {"pieces"}:
        return folder.read(item["array"]) if item.keys() == {"array"} else item
    readers = [folder.reader(name) for name in item["pieces"]]
    starts, first = np.cumsum([0, *(reader.record["shape"][0] for reader in readers)]), readers[0].record
    return Tall(starts, readers, tuple(first["shape"][1:]), first["dtype"])


def _detached(ledger: Ledger, shelf: Shelf) -> Ledger:
    """Without the checkpoint's files, which the next saves replace. The fit under way is read at once."""

    def own(result: Result) -> Result:
        return settled(result, shelf.copy).with_columns(shelf.copy)

    anchor, best, leader = ledger.anchor, ledger.best, ledger.leader
    return replace(
        ledger,
        anchor=anchor and anchor.with_columns(shelf.copy),
        directions=shelf.copy(ledger.directions),
        best=best and own(best),
        leader=leader and leader._replace(result=own(leader.result)),
    )


def remove_checkpoint(path: Any, storage_options: Options = None) -> None:
    remove_folder(path, KIND, storage_options)
