"""``Store``, and opening one. Numba is loaded only by what writes blocks."""

from __future__ import annotations

from typing import Any

from .._folders.folder import Options, open_folder
from .._runtime.views import views
from .contents import Contents, contents_of
from .describe import describe
from .resources import Resources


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
        by: str = "random",
        at: Any = None,
        test_share: float = 0.1,
        seed: int = 0,
        overwrite: bool = False,
        client: Any = None,
        memory: int | str | None = None,
        storage_options: Options = None,
    ) -> tuple[Store, Store]:
        """Write the entries to two stores, and return (train, test).

        Parameters
        ----------
        by
            "random" holds out about ``test_share`` of the entries, but leaves every row and column one for
            training; both stores have this store's shape and ids. "time" holds out the entries after a cut.
            "last" holds out the latest entry of each row that has another. These two need a store with
            times, and each part has only its own ids.
        at
            The cut, as a date, time or number. By default ``test_share`` of the entries are later.
        seed
            Decides a random split, and between a row's latest entries if they have one time.
        """
        from .split import split

        resources = Resources.of(client, memory)
        paths = train_path, test_path
        train, test = split(
            self._contents, paths, by, at, test_share, seed, overwrite, storage_options, resources
        )
        return Store(train), Store(test)

    def export(self, path: Any, *, overwrite: bool = False, storage_options: Options = None) -> int:
        """Write the columns of ``to_dask_dataframe`` to a Parquet or CSV file; return the number of lines."""
        from .._folders.table_file import Output
        from .export import export

        return export(self._matrix, Output(path, overwrite, storage_options))

    def to_dask_dataframe(self) -> Any:
        """The entries as a lazy Dask frame: row, col, value, and weight and time if the store has them.

        A store with times gives each line of its log, so a repeated pair comes as often as it occurred.
        """
        from .export import dask_frame

        return dask_frame(self._matrix)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the sampling pattern, and return the matplotlib figure."""
        return views().plot_sampling(self._matrix, ax)

    def _repr_html_(self) -> str:
        return views().store_html(self._matrix)

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<Store {m:,} x {n:,}, {self.n_entries:,} entries, {self.path or 'in memory'}>"


def open_store(path: Any, *, storage_options: Options = None) -> Store:
    """Open a store that ``ingest`` wrote. Its blocks are read, and verified, when they are needed."""
    return Store(contents_of(open_folder(path, "store", storage_options=storage_options)))
