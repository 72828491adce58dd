"""Errors and warnings. Every message names the cause and the cure."""


class InputError(ValueError):
    """The data, an option or a path cannot be used as given. Exit status 2."""


class DamagedError(InputError):
    """A store, model or checkpoint is incomplete or fails its checksums. Exit status 2."""


class ClusterError(RuntimeError):
    """The cluster lost its scheduler or stayed without workers. Exit status 1."""


class Stopped(Exception):
    """A stop was requested, and the work under way has been abandoned. Exit status 75."""


class DataWarning(UserWarning):
    """The answer is finite, but the data does not support all of it."""


class ConvergenceWarning(UserWarning):
    """The fit ended before any stopping rule was met."""
