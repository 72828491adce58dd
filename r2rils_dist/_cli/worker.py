"""What each worker that ``--workers`` starts does first, also after a restart."""

from __future__ import annotations

import logging
import os
import signal
import sys
from contextlib import suppress

from distributed import Worker, WorkerPlugin

from .logs import LineFormatter


class WorkerSetUp(WorkerPlugin):
    name = "r2rils-set-up"

    def __init__(self, level: int) -> None:
        self.level = level
        formatters = (handler.formatter for handler in logging.getLogger().handlers)
        self.formatter = next(f for f in formatters if isinstance(f, LineFormatter))

    def setup(self, worker: Worker) -> None:
        # Out of the terminal's reach: Ctrl-C is for the command. A worker still ends when its parent does.
        with suppress(AttributeError, OSError):
            os.setsid()
        # A batch system signals all of a job's processes, and the command needs the rows for its checkpoint.
        # The nanny follows a SIGTERM of its own with SIGKILL.
        with suppress(ValueError):  # not the main thread
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(self.formatter)
        logging.captureWarnings(True)
        logging.getLogger().handlers = [handler]
        for logger in logging.root.manager.loggerDict.values():
            if isinstance(logger, logging.Logger) and not logger.propagate:
                logger.handlers, logger.propagate = [], True
        handler.setLevel(self.level)
