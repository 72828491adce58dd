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
        return views().plot_sampling(self._matrix, ax)

    def _repr_html_(self) -> str:
        return views().store_html(self._matrix)

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<Store {m:,} x {n:,}, {self.n_entries:,} entries, {self.path or 'in memory'}>"


def open_store(path: Any, *, storage_options: Options = None) -> Store:
    """Open a store that ``ingest`` wrote. Its blocks are read, and verified, when they are needed."""
    return Store(contents_of(open_folder(path, "store", storage_options=storage_options)))
