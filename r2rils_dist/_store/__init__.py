"""The Zarr formats, and the store of observed entries.

folders     place, arrays, folder, claims, writer: what stores, models and checkpoints share
reading     matrix, stored, store, sources, describe, visible
writing     pipeline (ingest) and split give recipes for blocks, which assemble turns into a store
"""

from .sources import as_store, entries_of
from .store import DUPLICATES, Store, ingest, open_store
from .visible import check_visible

__all__ = ["DUPLICATES", "Store", "as_store", "check_visible", "entries_of", "ingest", "open_store"]
