"""Matrix Market files. They are streamed, since ``scipy.io.mmread`` holds all entries in memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._ids import plain_integers
from ..entries import NO_VALUES
from ..faults import Faults, shown
from ..files.siblings import Opened
from ..notation import Notation, matches
from ..objects.arrays import checked_shape
from ..options import WHITESPACE, ReadOptions
from ..source import Batch, Source
from ..tables.pairs import PAIRS_CURE
from ..values import read_values
from .lines import Chunk, Span
from .scan import Scanner

_BANNER = re.compile(rb"(?i)\A\s*%%?MatrixMarket\b(.*)")
_SIZE_LINE = re.compile(rb"(?m)^[ \t]*([^%\s].*)")
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_market(head: Chunk) -> bool:
    return bool(_BANNER.match(head.data))


@dataclass(frozen=True)
class _Declared:
    shape: tuple[int, int]
    count: int  # of the entries that are written
    dense: bool
    mirror_sign: int


def open_market(span: Span, head: Chunk, options: ReadOptions, pairs: bool) -> Opened:
    name = span.file.name
    form, field, symmetry = _read_banner(name, head)
    _check_use(name, form, field, symmetry, options, pairs)
    size = _SIZE_LINE.search(head.data)
    line = head.data.count(b"\n", 0, size.start() if size else None) + 1
    numbers = size[1].split() if size else []
    dense, sign = form == "array", _MIRROR_SIGN[symmetry]
    if len(numbers) != 3 - dense or not all(n.isdigit() and len(n) < 30 for n in numbers):
        wanted = "ROWS COLUMNS" if dense else "ROWS COLUMNS ENTRIES"
        raise InputError(f"{name}, line {line}: expected the size of the matrix, as {wanted}. Correct it.")
    m, n = checked_shape(name, numbers[:2])
    if sign and m != n:
        raise InputError(f"{name} is declared {symmetry}, but {m} x {n} is not square. Correct its header.")
    count = int(numbers[2]) if not dense else m * n if not sign else n * (n + sign) // 2
    ids = () if dense else (0, 1)
    width = len(ids) + (field != "pattern")
    values = range(0) if options.layout == "pairs" and not dense else range(len(ids), width)
    notation = Notation.of(options)
    scanner = Scanner(
        WHITESPACE,
        width,
        ids,
        values,
        notation,
        options.skip_bad_lines,
        pairs,
        preamble=line,
    )
    part = partial(_read, scanner, span, _Declared((m, n), count, dense, sign))
    source = Source(name, [part], span.file.portable, (m, n), 1, count * (2 if sign else 1))
    return Opened(source, f"Matrix Market, {form} {symmetry}, with ids from 1")


def _read_banner(name: str, head: Chunk) -> tuple[str, str, str]:
    banner = _BANNER.match(head.data)
    words = banner[1].decode().lower().split() if banner else []
    kind, form, field, symmetry = (words + [""] * 4)[:4]
    if field == "complex":
        raise InputError(f"{name} is complex, and only real matrices can be completed. Export its real part.")
    fields = ("real", "double", "integer", "unsigned-integer", *["pattern"] * (form == "coordinate"))
    if (
        kind != "matrix"
        or form not in ("coordinate", "array")
        or field not in fields
        or symmetry not in _MIRROR_SIGN
    ):
        raise InputError(
            f"{name}, line 1: {shown(' '.join(words))} is no kind of matrix that can be read. "
            "Expected a header such as '%%MatrixMarket matrix coordinate real general'."
        )
    return form, field, symmetry


def _check_use(name: str, form: str, field: str, symmetry: str, options: ReadOptions, pairs: bool) -> None:
    if pairs:
        return
    if field == "pattern" and not (options.implicit or options.layout == "pairs"):
        raise InputError(f"{name} is a pattern matrix: it has positions, but no values to fit. {PAIRS_CURE}")
    if options.layout == "lists" or (options.layout == "pairs" and form == "array"):
        raise InputError(
            f"{name} is a Matrix Market {form} file, with no {options.layout}. Leave out the layout."
        )
    if options.implicit and symmetry == "skew-symmetric":
        raise InputError(
            f"{name} is skew-symmetric, so half its values are negative, and implicit feedback takes "
            "counts or strengths. Fit it with explicit feedback."
        )


def _read(scanner: Scanner, span: Span, declared: _Declared) -> Iterator[Batch]:
    seen = 0
    for columns, lines, faults in scanner.scan(span):
        skipped = faults.lines()
        serials = seen + np.arange(len(lines)) + np.searchsorted(skipped, lines)
        seen += len(lines) + len(skipped)
        if (beyond := lines[serials >= declared.count]).size:
            faults.settle()
            problem = f"there are more entries than the {declared.count:,} declared. Correct the size line"
            raise faults.error(beyond[0], problem)
        if declared.dense:
            rows, cols = _dense_positions(serials, declared)
        else:
            rows, cols = (
                _positions(*both, lines, faults) for both in zip(columns, declared.shape, strict=False)
            )
        numbers, bad = np.zeros(len(lines)), False
        if scanner.values:
            numbers, bad, _ = read_values(columns[-1], None, lines, scanner.notation, faults)
        sound = (rows > 0) & (cols > 0) & ~np.asarray(bad)
        keep = sound & (~np.isnan(numbers) | (scanner.pairs and not declared.dense))
        batch = _mirrored(
            rows[keep], cols[keep], numbers[keep], declared.mirror_sign, scanner.pairs or not scanner.values
        )
        yield batch._replace(missing=int((sound & ~keep).sum()), bad_lines=faults.settle())
    if seen < declared.count:
        raise InputError(
            f"{span.file.name} ends after {seen:,} of its {declared.count:,} entries. Copy or write it again."
        )
    if declared.dense and declared.mirror_sign < 0:  # the diagonal is known to be zero, and not written
        diagonal = np.arange(1, declared.shape[0] + 1)
        yield _mirrored(diagonal, diagonal, np.zeros(len(diagonal)), 0, scanner.pairs)


def _positions(column: pa.Array, size: int, lines: np.ndarray, faults: Faults) -> np.ndarray:
    """Indices from 1 to ``size``, and 0 for the bad ones."""
    numbers = column if column.type == pa.int64() else plain_integers(column)
    if numbers is None:
        positions = np.zeros(len(column))
        whole = matches(column, r"^\+?[0-9]{1,18}(\.0*)?$")
        positions[whole] = column.filter(whole).cast(pa.float64())
        numbers = pa.array(positions.astype(np.int64))
    positions = numbers.to_numpy()
    outside = (positions < 1) | (positions > size)
    if not outside.any():
        return positions
    faults.add(lines[outside], f"the index {shown(column[outside.argmax()])} is not between 1 and {size:,}")
    return np.where(outside, 0, positions)


def _dense_positions(serials: np.ndarray, declared: _Declared) -> tuple[np.ndarray, np.ndarray]:
    """Values run down the columns; of a symmetric matrix, down those of its lower triangle."""
    m = declared.shape[0]
    if not declared.mirror_sign:
        return serials % m + 1, serials // m + 1
    from_end = declared.count - 1 - serials  # column k from the end holds k + 1 values
    k = ((np.sqrt(8.0 * from_end + 1) - 1) // 2).astype(np.int64)
    k -= k * (k + 1) // 2 > from_end  # the square root may be rounded up
    return m - (from_end - k * (k + 1) // 2), m - k - (declared.mirror_sign < 0)


def _mirrored(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, sign: int, pairs: bool) -> Batch:
    if sign:
        off = rows != cols
        rows, cols = np.append(rows, cols[off]), np.append(cols, rows[off])
        values = np.append(values, sign * values[off] + 0.0)
    return Batch(pa.array(rows), pa.array(cols), NO_VALUES if pairs else values)
