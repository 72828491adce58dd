"""``complete``: from the user's data and options to a fitted model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from .._engine.engine import Engine
from .._engine.snapshots import Folders, despite_lost_scratch
from .._errors import InputError
from .._model import Model, knowing_order
from .._options import DEFAULTS, FitOption, Number, Settings, with_options
from .._readers import read_options as checked_read_options
from .._report import Iteration
from .._runtime.blas import one_blas_thread
from .._runtime.control import Deadline, current_control
from .._runtime.machine import memory_budget
from .._runtime.parallel import resolve_client
from .._runtime.progress import Progress
from .._store import DEFAULT_DUPLICATES, as_store, check_visible
from .checkpoint import Checkpoint
from .diagnostics.survey import surveyor
from .given_start import check_form
from .inputs import FeatureTable, read_inputs
from .options import check_together, for_data
from .outcome import constant_model, model_of
from .supervise import resumed_job, supervised

if TYPE_CHECKING:
    from distributed import Client


Auto = Literal["auto"]
_SECONDS = FitOption(Number(), "A time limit.")


def complete(
    data: Any,
    rank: int | Auto,
    ridge: float | Auto = DEFAULTS.ridge,
    biases: bool | Auto = DEFAULTS.biases,
    init: Any = "svd",
    max_iter: int = DEFAULTS.max_iter,
    inner_tol: float | Auto = DEFAULTS.inner_tol,
    restarts: int = DEFAULTS.restarts,
    seed: int = DEFAULTS.seed,
    client: Client | Literal[False] | None = None,
    memory: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    *,
    tol: float | Auto = DEFAULTS.tol,
    clip: bool = DEFAULTS.clip,
    validation: Any = None,
    time_limit: float | None = None,
    safeguard: bool = DEFAULTS.safeguard,
    update: str = DEFAULTS.update,
    scale_columns: bool = DEFAULTS.scale_columns,
    duplicates: str = DEFAULT_DUPLICATES,
    progress: bool | None = None,
    prior: str = DEFAULTS.prior,
    standardize: bool | Auto = DEFAULTS.standardize,
    feedback: str = DEFAULTS.feedback,
    zero_weight: float | Auto = DEFAULTS.zero_weight,
    neighbors: bool | Auto = DEFAULTS.neighbors,
    loss: str = DEFAULTS.loss,
    row_features: Any = None,
    col_features: Any = None,
    row_feature_columns: Sequence[str] | Mapping[str, str] | str | None = None,
    col_feature_columns: Sequence[str] | Mapping[str, str] | str | None = None,
    **read_options: Any,
) -> Model:
    """Fit a low-rank matrix to the observed entries with R2RILS.

    Parameters
    ----------
    data
        A ``Store``, a store's path, or anything that ``ingest`` reads.
    {options}
    init
        ``"svd"``, ``"random"``, a pair ``(U, V)``, or an earlier ``Model``, which is matched by id and also
        supplies a rank, a prior or a ridge left at ``"auto"``.
    client
        By default the current Dask client, if there is one. ``False`` keeps to this machine's threads.
    memory
        The budget of each worker, or of this process, such as ``"4GiB"``.
    checkpoint
        A folder or URL for the solver's state. The same call resumes from it.
    callback
        Called with each iteration's entry of the history. Returning ``True`` ends the fit.
    validation
        Entries in any form that ``data`` may take. The fit ends when their error no longer falls, and
        returns the iterate that is best on them.
    time_limit
        Seconds after which the checkpoint is saved and the model so far is returned, as after Ctrl-C.
    progress
        Whether to draw a bar. By default, on a terminal and in a notebook.
    row_features, col_features
        A table of what the rows or the columns are: a DataFrame indexed by id, or a file whose first column
        is the id. Ids that have only features are predicted too.
    row_feature_columns, col_feature_columns
        Use only these columns of the table. ``{"aisle": "category"}`` or ``"aisle:category"`` also says how
        to read one, and ``"..."`` stands for the others.
    duplicates, **read_options
        As for ``ingest``, ``weights`` and ``time`` among them. ``storage_options`` serves the checkpoint too.
    """
    settings, control = Settings.checked(locals()), current_control()
    seconds = None if time_limit is None else _SECONDS.checked("time_limit", time_limit)
    deadline = Deadline(seconds, control.stop)
    tables = (
        FeatureTable("row", row_features, row_feature_columns),
        FeatureTable("col", col_features, col_feature_columns),
    )
    any_features = row_features is not None or col_features is not None
    check_together(settings, any_features, read_options.get("weights") is not None, validation is not None)
    for table in tables:
        table.check()
    if not settings.safeguard and (settings.ridge or settings.implicit):
        message = "safeguard=False changes nothing here: it is for fits with ridge=0. Leave it out."
        warnings.warn(message, UserWarning, stacklevel=2)
    check_form(init)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    memory_budget(memory)
    options, cluster = checked_read_options(read_options, implicit=settings.implicit), resolve_client(client)
    path = control.checkpoint_on_stop if checkpoint is None else checkpoint
    saves = (
        None if path is None else Checkpoint(path, options.storage_options, periodic=checkpoint is not None)
    )

    read = partial(
        as_store,
        duplicates=duplicates,
        client=cluster or False,
        memory=memory,
        scratch=control.scratch,
        verbatim=saves is not None and saves.verbatim,
    )
    inputs = read_inputs(read, data, validation, tables, options, saves)
    matrix = inputs.matrix
    check_together(settings, any_features, matrix.mean_weight is not None, validation is not None)
    settings = for_data(settings, matrix, init, saves.saved("prior") if saves else None)
    if matrix.values.low == matrix.values.high and not settings.implicit:
        return knowing_order(constant_model(matrix, settings), data)
    if cluster is not None and len(matrix.loaders) > 1:
        check_visible(matrix, cluster)

    def fit() -> Model:
        surveyed = not settings.implicit and (settings.ridge != 0 or settings.loss == "robust")
        folders = Folders(control.scratch, path, options.storage_options)
        engine = Engine(
            matrix, cluster, memory, deadline.reached, surveyor(matrix) if surveyed else None, folders
        )
        with one_blas_thread(), closing(engine):
            job = resumed_job(engine, settings, inputs, init, saves)
            resumed_from = len(job.ledger.history) or None
            with Progress(progress, limit=settings.max_iter) as show:
                outcome = supervised(job, saves, deadline, show, callback)
            if saves is not None:
                control.on_finish(partial(saves.save_to, ledger=job.ledger))
            return model_of(job, outcome, resumed_from, inputs.warnings)

    return knowing_order(despite_lost_scratch(fit), data)


complete.__doc__ = with_options(complete.__doc__)
