"""Errors and warnings. Every message names the cause and the cure."""

import sys
import warnings


class InputError(ValueError):
    """The data, an option or a path cannot be used as given. Exit status 2."""


class DamagedError(InputError):
    """A store, model or checkpoint is incomplete or fails its checksums. Exit status 2."""


class StorageError(OSError, InputError):
    """The storage or the network kept failing, though nothing is wrong with the path. Exit status 1.

    It is an InputError too, so that one ``except`` catches every path that cannot be read.
    """

    def __str__(self) -> str:
        return self.strerror or super().__str__()


class ClusterError(RuntimeError):
    """The cluster lost its scheduler, stayed without workers, or lacks this package. Exit status 1."""


class Stopped(Exception):
    """A stop was requested, and the work under way has been abandoned. Exit status 75."""


class DataWarning(UserWarning):
    """The answer is finite, but the data does not support all of it."""


class ConvergenceWarning(UserWarning):
    """The fit ended before any stopping rule was met."""


def warn(text: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line of the user's code that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
