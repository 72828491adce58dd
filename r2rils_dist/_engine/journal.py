"""What has happened since the last snapshot of the rows, and whether it is time for the next."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping

import numpy as np

from .._runtime.settings import seconds
from .lineage import Node
from .messages import kept
from .sizes import LOG_BYTES

log = logging.getLogger("r2rils_dist.engine")

_SHARE = 0.03  # of the time, for snapshots
_LEAST_INTERVAL = 30.0  # seconds between two
_FIRST_PACE = 4e-9  # seconds in which a thread writes a byte, until that has been measured


class Journal:
    def __init__(self) -> None:
        self._interval, self._pace = seconds("r2rils.snapshot-interval", 0), _FIRST_PACE
        self.restart()

    def restart(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}  # of the messages
        self._bytes, self._began = 0, time.monotonic()
        self.work = 0.0  # the seconds of all the workers' threads

    def forget_arrays(self) -> None:
        """The nodes that need them keep them."""
        self._arrays = {}

    def has_room_for(self, node: Node) -> bool:
        return self._bytes + self._unknown(node.arrays) <= LOG_BYTES

    def add(self, node: Node) -> None:
        """From here on, the node's message is safe from what its sender does to the arrays."""
        assert node.step is not None
        self._bytes += len(node.step.message.pickled) + self._unknown(node.arrays)
        node.arrays = kept(node.arrays, self._arrays)

    def is_due(self, size: float) -> bool:
        """For a snapshot of so many bytes from each thread."""
        interval = self._interval or max(_LEAST_INTERVAL, size * self._pace / _SHARE)
        return time.monotonic() - self._began >= interval

    def saved(self, size: float, cost: float) -> None:
        log.debug("The workers wrote a snapshot of the rows in %.3f s.", cost)
        self._pace = cost / size if size else self._pace
        self.restart()

    def _unknown(self, arrays: Mapping[str, np.ndarray]) -> int:
        return sum(array.nbytes for name, array in arrays.items() if name not in self._arrays)
