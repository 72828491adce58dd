"""``Store``, and the two calls that give one. Numba is loaded only by what writes blocks."""

from __future__ import annotations

from typing import Any

from .._errors import InputError
from .._folders.folder import Options, open_folder
from .._folders.writer import FolderWriter
from .._readers import read_options as checked_options
from .blocks import whole_number
from .contents import Contents, contents_of
from .describe import describe
from .resources import Resources

DUPLICATES = ("error", "first", "last", "mean")


class Store:
    """The observed entries of a matrix, in blocks. ``ingest`` and ``open_store`` give one."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._matrix = contents.matrix

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self._matrix.shape
        return (n, m) if self._matrix.transposed else (m, n)

    @property
    def n_entries(self) -> int:
        return self._matrix.n_entries

    @property
    def n_blocks(self) -> int:
        return len(self._matrix.loaders)

    @property
    def path(self) -> str | None:
        """The absolute path, or the URL without its credentials."""
        return self._matrix.location

    def describe(self, rank: int | None = None) -> dict[str, Any]:
        """The facts that ``r2rils info`` shows; with ``rank``, the oversampling too. No block is read."""
        return describe(self._contents, rank)

    def verify(self) -> None:
        """Read every file, and raise ``DamagedError`` for the first that is not as it was written."""
        if self._contents.folder is not None:
            self._contents.folder.verify()

    def split(
        self,
        train_path: Any,
        test_path: Any,
        *,
        test_share: float = 0.1,
        seed: int = 0,
        overwrite: bool = False,
        client: Any = None,
        memory: int | str | None = None,
        storage_options: Options = None,
    ) -> tuple[Store, Store]:
        """Write the entries to two stores at random, and return (train, test).

        Both have this store's shape and ids. Every row and column that has entries keeps at least one
        for training, so on very sparse data the test store gets less than ``test_share``.
        """
        from .split import split

        resources = Resources.of(client, memory)
        paths = train_path, test_path
        train, test = split(self._contents, paths, test_share, seed, overwrite, storage_options, resources)
        return Store(train), Store(test)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the sampling pattern, and return the matplotlib figure."""
        from .._display import plot_sampling

        return plot_sampling(self._matrix, ax)

    def _repr_html_(self) -> str:
        from .._display import store_html

        return store_html(self._matrix)

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<Store {m:,} x {n:,}, {self.n_entries:,} entries, {self.path or 'in memory'}>"


def ingest(
    source: Any,
    path: Any,
    block_entries: int | None = None,
    duplicates: str = "error",
    *,
    overwrite: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    **read_options: Any,
) -> Store:
    """Read ``source``, of any size and in any order, into a store at ``path``.

    Parameters
    ----------
    source
        Files, a frame, a matrix or three arrays: see docs/input.md, which also has the ``read_options``.
    path
        A local path or an fsspec URL. If ingest fails, whatever was there stays as it was.
    block_entries
        About the most entries in a block. The default is at most about 4 million.
    duplicates
        What a repeated pair does: "error", or keep the "first", the "last" or the "mean" value.
    overwrite
        Replace a store at ``path``. Nothing else is ever replaced.
    client
        A Dask client, or False for this machine's threads. The default is the current client, if any.
    memory
        The limit of each worker, or of this process, in bytes or as text such as "2GiB".
    """
    from .ingestion.pipeline import ingest_into
    from .sources import entries_of

    options = checked_options(read_options)
    check_duplicates(duplicates)
    if block_entries is not None:
        block_entries = whole_number("block_entries", block_entries, 1)
    resources = Resources.of(client, memory)
    writer = FolderWriter(path, "store", overwrite=overwrite, storage_options=options.storage_options)
    opened = entries_of(source, options)
    with writer:
        return Store(ingest_into(writer, opened, resources, block_entries, duplicates))


def check_duplicates(duplicates: Any) -> None:
    if not isinstance(duplicates, str) or duplicates not in DUPLICATES:
        raise InputError(f"duplicates must be one of {', '.join(DUPLICATES)}, not {duplicates!r}.")


def open_store(path: Any, *, storage_options: Options = None) -> Store:
    """Open a store that ``ingest`` wrote. Its blocks are read, and verified, when they are needed."""
    return Store(contents_of(open_folder(path, "store", storage_options=storage_options)))
