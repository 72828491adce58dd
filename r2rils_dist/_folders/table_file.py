"""Stream tables to a Parquet or CSV file, which appears whole or not at all."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv

from .._errors import InputError
from .._ids import spreadsheet_safe
from .claims import draft_directory
from .folder import Options
from .place import Place

Target = str | os.PathLike[str] | IO[bytes]

_PARQUET = (".parquet", ".pq")
_DELIMITERS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_ROW_GROUP = 1 << 18


class Output:
    """A checked destination: made before the work, so that a bad one costs nothing."""

    def __init__(self, target: Target, overwrite: bool, storage_options: Options) -> None:
        self._overwrite = overwrite
        self._stream = None if isinstance(target, str | os.PathLike) else target
        self._codec: str | None = None
        self._suffix = ".csv"
        if isinstance(target, str | os.PathLike):
            self._place = Place.of(target, storage_options)
            self._name = str(self._place)
            self._choose_format(Path(self._place.path().lower()))
            self._check_free()
        elif isinstance(target, io.TextIOBase) or not hasattr(target, "write"):
            raise InputError(
                f"Give a path, a URL or a binary stream to write to, not a {type(target).__name__}."
            )

    def _choose_format(self, name: Path) -> None:
        self._codec = _CODECS.get(name.suffix)
        self._suffix = Path(name.stem).suffix if self._codec else name.suffix
        if self._suffix not in _DELIMITERS and (self._codec or self._suffix not in _PARQUET):
            raise InputError(
                f"Cannot tell a format from the name {self._name}. End it in .parquet, .csv or .tsv; "
                "the last two may be followed by .gz, .bz2 or .zst."
            )

    def _is_device(self) -> bool:
        """A pipe, a terminal or /dev/null, which is written to and never replaced."""
        path = Path(self._place.local or "")
        return path.is_fifo() or path.is_char_device()

    def _check_free(self) -> None:
        kind = self._place.kind()
        if kind == "directory":
            raise InputError(f"{self._name} is a folder. Give the name of a file.")
        if kind and not (self._overwrite or self._is_device()):
            raise InputError(
                f"{self._name} exists. Choose another name, or pass overwrite=True (--overwrite)."
            )

    def write(self, tables: Iterable[pa.Table], empty: pa.Table) -> None:
        """``empty`` gives the columns, and their types unless a column of ids turns out to be text."""
        if self._stream is not None:
            _write_text(self._stream, chain([empty], tables), ",")
            return
        with self._staged() as path:
            if self._suffix in _PARQUET:
                _write_parquet(path, tables, empty.schema)
                return
            with ExitStack() as stack:
                sink: Any = stack.enter_context(path.open("wb"))
                if self._codec:
                    sink = stack.enter_context(pa.CompressedOutputStream(sink, self._codec))
                _write_text(sink, chain([empty], tables), _DELIMITERS[self._suffix])

    @contextmanager
    def _staged(self) -> Iterator[Path]:
        """A local file to write, which becomes the destination if nothing goes wrong."""
        local = self._place.local
        if local and self._is_device():
            yield Path(local)
            return
        final = Path(local).resolve() if local else None
        with draft_directory(Place.of(final.parent if final else tempfile.gettempdir())) as folder:
            if final is None:
                os.chmod(folder, 0o700)  # other users can enter the temporary folder
            draft = Path(folder, "draft")
            yield draft
            self._check_free()
            if final is None:
                self._place.upload(str(draft))
                return
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if final.exists():
                shutil.copymode(final, draft)
            draft.replace(final)


def _write_text(sink: Any, tables: Iterable[pa.Table], delimiter: str) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter, batch_size=1 << 14)
    for number, table in enumerate(tables):
        if number == 0:
            sink.write(f"{delimiter.join(table.column_names)}\n".encode())
        columns = [spreadsheet_safe(column.combine_chunks()) for column in table.columns]
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(pa.table(columns, table.column_names), text, options)
        sink.write(text.getvalue())


def _write_parquet(path: Path, tables: Iterable[pa.Table], schema: pa.Schema) -> None:
    """A column of ids is integer until its first text, which may come late: then the file is begun again."""
    import pyarrow.parquet as pq

    tables = iter(tables)
    with ExitStack() as stack:
        while (misfit := _write_while_fitting(path, tables, schema)) is not None:
            schema = pa.schema(
                new if new.type == pa.string() else old
                for old, new in zip(schema, misfit.schema, strict=True)
            )
            earlier = stack.enter_context(pq.ParquetFile(stack.enter_context(path.open("rb"))))
            path.unlink()  # the open file keeps what was written
            written = (pa.Table.from_batches([batch]) for batch in earlier.iter_batches(_ROW_GROUP))
            tables = chain(written, [misfit], tables)


def _write_while_fitting(path: Path, tables: Iterator[pa.Table], schema: pa.Schema) -> pa.Table | None:
    """Write tables until one has text where the schema has integers, and return that one."""
    import pyarrow.parquet as pq

    waiting: list[pa.Table] = []
    misfit = None
    ids = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(path, schema, use_dictionary=ids) as writer:
        for table in tables:
            if any(
                new == pa.string() != old for old, new in zip(schema.types, table.schema.types, strict=True)
            ):
                misfit = table
                break
            waiting.append(table.cast(schema))
            if sum(map(len, waiting)) >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(waiting))
                waiting = []
        if waiting:
            writer.write_table(pa.concat_tables(waiting))
    return misfit
