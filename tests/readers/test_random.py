"""Random tables in random dialects read back the same, and damaged files never crash a reader."""

import bz2
import csv
import gzip
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from r2rils_dist import InputError
from r2rils_dist._readers.text import scan
from tests.readers.helpers import ENTRIES, cells_of, lines, read_all, zipped

WORDS = ["NA", "007", "Zoë", "O'Neil", "a b", "x,y", "p;q", 'say "hi"', "a|b", "12e4", "€", "null", "4.5.1"]
HEADERS = [
    ("user", "item", "rating"),
    ("UserID", "Movie_ID", "Stars"),
    ("customer id", "ISBN", "Book-Rating"),
]


def random_ids(rng, count):
    kind = rng.choice(["small", "large", "prefixed", "words", "turns to text"])
    if kind == "words":
        return [f"{rng.choice(WORDS)}{k or ''}" if k else rng.choice(WORDS) for k in range(count)]
    ids = rng.sample(range(1, 2**63 - 1 if kind == "large" else 500), count)
    if kind == "turns to text":
        return [*ids[:-1], rng.choice(WORDS)]
    return [f"k{id_}" for id_ in ids] if kind == "prefixed" else ids


def random_table(rng):
    """Entries, among them missing values, in which each row id comes several times."""
    rows, cols = random_ids(rng, rng.randint(4, 40)), random_ids(rng, rng.randint(4, 12))
    value = rng.choice(
        [lambda: rng.randint(0, 5), lambda: rng.randint(-20, 20) / 4, lambda: rng.gauss(0, 1e-3)]
    )
    return [
        (row, col, None if rng.random() < 0.03 else value())
        for row in rows
        for col in rng.sample(cols, rng.randint(2, len(cols)))
    ]


def random_file(rng, table):
    """The table as Python's csv module writes it, then padded, commented, encoded and packed."""
    delimiter = rng.choice([",", "\t", ";", "|", " ", "::"])
    decimal = rng.choice(".,")
    names, order = rng.choice([*HEADERS, None]), [0, 1, 2, 3][: rng.randint(3, 4)]
    if names:
        rng.shuffle(order)
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    padded = delimiter + " " * rng.choice([0, 0, 1, 3])
    trailing = delimiter * (rng.random() < 0.2)
    ends = rng.choice([["\n"], ["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r"]])
    gap = "NA" if delimiter == " " else rng.choice(["", "NaN"])

    def field(text):
        out = io.StringIO()
        csv.writer(out, delimiter=delimiter[0], quoting=quoting, lineterminator="").writerow([text])
        return out.getvalue() if text else ""

    def line(cells):
        return padded.join(field(str(cells[k])) for k in order) + trailing

    top = rng.choice([[], [], ["# exported, 2020"], ["Our ratings of the year", ""]])
    text = [*top, line([*names, "timestamp"])] if names else top
    noise = rng.choice([0, 0, 0.05])
    for row, col, value in table:
        text.append(line([row, col, gap if value is None else repr(value).replace(".", decimal), 964982703]))
        if rng.random() < noise:
            text.append(rng.choice(["", "  ", "# a note, 1, 2"]))
    data = "".join(each + rng.choice(ends) for each in text)
    data = data.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return rng.choice([bytes, bytes, bytes, gzip.compress, bz2.compress])(data)


def test_random_tables_in_random_dialects(write, small_chunks):
    for seed in range(80):
        rng = random.Random(seed)
        table = random_table(rng)
        expected = [entry for entry in table if entry[2] is not None]
        found = read_all(write(random_file(rng, table)))
        assert found[:3] == (expected, len(table) - len(expected), 0), f"seed {seed}"


def test_random_wide_tables_are_read_rightly_or_refused(write):
    refused = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        m, n = rng.choice([12, 60]), rng.choice([6, 20])
        matrix = np.where(
            rng.random((m, n)) < rng.choice([0.1, 0.6]), np.nan, rng.integers(1, 11, (m, n)) / 2
        )
        rows, cols = (
            [None, [f"k{k}" for k in range(size)], range(1, size + 1), rng.permutation(500)[:size]][
                rng.integers(4)
            ]
            for size in (m, n)
        )
        frame, missing = pd.DataFrame(matrix, rows, cols), [None, "-1"][seed % 2]
        text = frame.to_csv(
            index=rows is not None, header=cols is not None, na_rep=missing or "", sep=",;\t"[seed % 3]
        )
        found = outcome(write(text), missing=missing)
        refused += isinstance(found, str)
        expected = [(frame.index[i], frame.columns[j], value) for i, j, value in cells_of(matrix)]
        assert isinstance(found, str) or found.entries == expected, f"seed {seed}"
    assert refused < 30


def written(writer):
    buffer = io.BytesIO()
    writer(buffer)
    return buffer.getvalue()


FRAME = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
WIDE = FRAME.pivot(index="user", columns="item", values="rating")
SPARSE = scipy.sparse.csr_array(WIDE.fillna(0))
TEXTS = {
    "csv": ("user,item,rating\n" + lines() * 3).encode(),
    "quoted": (lines('"ü{}";"{}";{};"a ""b"""\r').replace(".", ",") * 3).encode(),
    "spaces": (lines("{}  {}\t{}") * 3).encode(),
    "colons": (lines("{}::{}::{}::978300760") * 3).encode(),
    "netflix": (("17:\n" + lines("{0},{2},2005-09-06")) * 3).encode(),
    "market": written(lambda out: scipy.io.mmwrite(out, SPARSE)),
}
SAMPLES = TEXTS | {
    "utf-16": TEXTS["csv"].decode().encode("utf-16"),
    "wide": pd.concat([WIDE, WIDE.add_suffix("x", axis=0)], axis=1).add_prefix("c").to_csv().encode(),
    "json": FRAME.to_json(orient="records", lines=True).encode(),
    "dense market": written(lambda out: scipy.io.mmwrite(out, np.ones((3, 3)))),
    "gzip": gzip.compress(TEXTS["csv"], mtime=0),
    "zip": zipped({"a.csv": TEXTS["csv"]}),
    "parquet": FRAME.astype({"user": str}).to_parquet(),
    "npy": written(lambda out: np.save(out, WIDE.to_numpy())),
    "npz": written(lambda out: scipy.sparse.save_npz(out, SPARSE, compressed=False)),
    "mat": written(lambda out: scipy.io.savemat(out, {"M": SPARSE, "W": WIDE.notna().to_numpy()})),
}
PIECES = [
    b'"',
    b",",
    b";",
    b"\n",
    b"\r",
    b" ",
    b"#",
    b":",
    b".",
    b"-",
    b"0",
    b"e",
    b"\xff",
    b"\x1f",
    b"9" * 25,
]


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, size = rng.randrange(len(data) + 1), rng.randint(1, 20)
        size, insert = rng.choice(
            [
                (1, rng.randbytes(1)),
                (1, rng.randbytes(1)),
                (1, rng.choice(PIECES)),
                (0, rng.choice(PIECES)),
                (size, b""),
                (0, data[at : at + size]),
                (len(data), b""),
            ]
        )
        data[at : at + size] = insert
    return bytes(data)


def outcome(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = read_all(path, **options)
        except InputError as error:
            assert path.name in str(error)  # noqa: PT017
            assert str(error).isprintable()  # noqa: PT017
            return str(error)
    assert all(np.isfinite(entry[2:]).all() for entry in found.entries)
    return found


def random_options(rng):
    return rng.choice([{}, {}, {"skip_bad_lines": True}, {"pairs": True}, {"layout": "wide"}])


@pytest.mark.parametrize("form", SAMPLES)
def test_a_damaged_file_gives_a_result_or_a_clear_error(write, form):
    rng = random.Random(form)
    outcomes = [outcome(write(mutated(rng, SAMPLES[form])), **random_options(rng)) for _ in range(25)]
    assert any(isinstance(each, str) for each in outcomes)


@pytest.mark.parametrize("form", TEXTS)
def test_the_fast_and_the_careful_parser_agree(write, monkeypatch, form):
    rng = random.Random(form)
    for _ in range(20):
        path, options = write(mutated(rng, TEXTS[form])), {"skip_bad_lines": rng.random() < 0.5}
        fast = outcome(path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(scan, "read_clean", lambda *_: None)
            assert outcome(path, **options) == fast, path.read_bytes()
