"""Where a job keeps the large arrays that it will not need for a while: in a temporary folder."""

from __future__ import annotations

import logging
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._folders.tall import Tall, in_pieces
from .sizes import SHELF_BYTES
from .snapshots import Folders, Snapshots

log = logging.getLogger("r2rils_dist.engine")


class Shelf:
    def __init__(self, folders: Folders) -> None:
        self._folders = folders

    @cached_property
    def _folder(self) -> Snapshots:
        return Snapshots(self._folders.scratch, self._folders.storage_options)

    def close(self) -> None:
        """The folder goes with the last of its arrays."""
        vars(self).pop("_folder", None)

    def _write(self, array: Tall) -> Tall:
        if self._folder.mark.read(0, 1) is None:  # it has been emptied
            self.close()
        return self._folder.write(array)

    def put(self, array: Any) -> Any:
        """A ``Tall`` array for a large NumPy one, which ``np.asarray`` brings back. All else stays."""
        if not isinstance(array, np.ndarray) or array.nbytes <= SHELF_BYTES:
            return array
        return self.copy(in_pieces(array, SHELF_BYTES))

    def copy(self, array: Any) -> Any:
        """Of a ``Tall`` array, so that it outlives its files. All else stays."""
        if not isinstance(array, Tall):
            return array
        try:
            return self._write(array)
        except (InputError, OSError) as error:
            log.warning(
                "An array of %d MiB stays in memory, beyond the plan, since the temporary folder refuses "
                "it: %s. Name another with --scratch or Dask's setting temporary-directory.",
                array.nbytes >> 20,
                str(getattr(error, "strerror", None) or error).rstrip("."),
            )
            return np.asarray(array)
