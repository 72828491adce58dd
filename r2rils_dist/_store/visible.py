"""Whether a cluster's workers can see a store, asked before any work depends on it."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from .._errors import InputError
from .._folders.arrays import METADATA
from .._folders.place import Place
from .._folders.visible import blind_worker
from .contents import BlockLoader
from .matrix import Matrix
from .resources import Resources

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.store")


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
