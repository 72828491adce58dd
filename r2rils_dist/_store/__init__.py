"""The store of observed entries.

reading     matrix, contents, store, sources, batches, describe, visible
writing     ingestion, split and synth give recipes for blocks, which assemble turns into a store
"""

from .duplicates import DEFAULT_DUPLICATES, DUPLICATES
from .sources import as_store, entries_of, ingest
from .store import Store, open_store
from .visible import check_visible

__all__ = [
    "DEFAULT_DUPLICATES",
    "DUPLICATES",
    "Store",
    "as_store",
    "check_visible",
    "entries_of",
    "ingest",
    "open_store",
]
