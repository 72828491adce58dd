import datetime
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from r2rils_dist import InputError
from r2rils_dist._ids import Ids, canonical, spreadsheet_safe, unescaped
from r2rils_dist._runtime.urls import redact

BIG = 2**63 - 1


@pytest.mark.parametrize(
    "given",
    [
        [7, -12, 0],
        ["7", "-12", "0"],
        ["7.0", "-12.00", "0.0"],
        ["7e+00", "-1.200000000000000000e+01", "0.0e+00"],
        [7, "-12", 0.0],
        (7.0, -12.0, -0.0),
        iter([7, -12, 0]),
        [b"7", b"-12", b"0"],
        [Decimal("7.0"), Decimal("-12.0"), Decimal("0.0")],
        np.array([7, -12, 0], ">i2"),
        np.array([7, -12, 0], np.float32),
        np.array(["7", "-12", "0"]),
        np.array([7, "-12", 0.0], object),
        pd.Series([7, -12, 0], dtype="Int32"),
        pd.Series(["7", "-12", "0"], dtype="string"),
        pd.Index([7, -12, 0]),
        pd.Categorical(["7", "-12", "0"], categories=["unused", "", "0", "7", "-12"]),
        pa.chunked_array([["7"], ["-12", "0"]], pa.large_string()),
        pa.array(["007", "7", "-12", "0"])[1:],
    ],
)
def test_every_spelling_of_an_integer_is_that_integer(given):
    assert canonical(given).equals(pa.array([7, -12, 0]))


@pytest.mark.parametrize(
    "text",
    ["007", "+7", "-0", "-07", "0x1F", "NA", "nan", "1e5", "7.5", "7.10", "07.0", " 7", "٧", str(BIG + 1)],
)
def test_other_ids_stay_text(text):
    assert canonical([*["1"] * 20, text, "2.0"]).to_pylist()[-2:] == [text, "2"]
    assert canonical([text]).to_pylist() == [text]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([BIG, -BIG - 1], [BIG, -BIG - 1]),
        ([BIG, 1.0], [BIG, 1]),
        ([f"{BIG}.0"], [BIG]),
        ([2**70, 1], [str(2**70), "1"]),
        (np.array([2**64 - 1, 1], np.uint64), [str(2**64 - 1), "1"]),
        (np.array([0.1, 2], np.float32), ["0.1", "2"]),
        ([True, False], ["True", "False"]),
        (pd.to_datetime(["2020-01-02 00:00", "2020-01-02 03:04"]), ["2020-01-02", "2020-01-02 03:04:00"]),
        ([datetime.date(2020, 1, 2)], ["2020-01-02"]),
        ([uuid.UUID(int=5)], [str(uuid.UUID(int=5))]),
        ("one id", ["one id"]),
        (np.int32(4), [4]),
        ([], []),
    ],
)
def test_ids_stay_exact(given, expected):
    assert canonical(given).to_pylist() == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, None], "position 1 is missing"),
        (["a", np.nan], "position 1 is missing"),
        (["a", 1, pd.NA], "position 2 is missing"),
        (np.ma.array([1, 2], mask=[0, 1]), "position 1 is missing"),
        (np.array([1, np.inf]), "position 1 is missing or infinite"),
        (["a", ""], "position 1 is empty"),
        (np.array([2.0**53]), "too large for float64"),
        (np.array([2.0**24], np.float32), "too large for float32"),
        (["x" * 5000], "longer than the limit"),
        (["1", "9.78031E+12"], "position 1 has lost digits"),
        ([b"\xff"], "UTF-8"),
        ([(1, 2)], "one integer or one text"),
        (np.zeros((2, 2)), "flat list"),
    ],
)
def test_what_cannot_be_an_id_is_refused(given, message):
    with pytest.raises(InputError, match=message) as caught:
        canonical(given)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    "known",
    [[3, 4, 5], [5, 3, 9], [BIG, -BIG - 1, 3], [BIG - 1, BIG], [BIG, BIG - 2], ["3", "a", "007"], []],
    ids=str,
)
def test_positions_agree_with_a_dictionary(known):
    ids = pickle.loads(pickle.dumps(Ids(canonical(known))))
    expected = {str(value): position for position, value in enumerate(known)}
    numbers = [3, 7, 9, 5, 2, 6, BIG, -BIG - 1, 3]
    for query in (numbers, [*numbers, "a", "007", BIG + 1], []):
        found = ids.positions(query)
        assert found.dtype == np.int64
        assert found.tolist() == [expected.get(str(value), -1) for value in query]
    assert ids.take(range(len(known))).to_pylist() == ids.to_numpy().tolist() == known
    assert len(pickle.loads(pickle.dumps(ids))) == len(known)


def test_a_range_takes_no_memory():
    ids = Ids.range(10**12, first=1)
    assert ids.positions([0, 1, "1000000000000"]).tolist() == [-1, 0, 10**12 - 1]
    assert (Ids([4, 5]).first, Ids([4, 6, 5, 7]).first) == (4, None)
    with pytest.raises(IndexError):
        ids.take([-1])


def test_new_ids_follow_the_old():
    ids = Ids.range(2)
    assert ids.extended(["1", 0.0]) is ids
    assert ids.extended([9, 1, 5, 9]).array.to_pylist() == [0, 1, 9, 5]
    assert ids.extended(["b", 1]).extended([7, 0]).array.to_pylist() == ["0", "1", "b", "7"]


def test_escapes_hide_formulas_and_can_be_undone():
    assert spreadsheet_safe(pa.array(["=1+1", "@a", "-2+3", "\t=1"])).to_pylist() == [
        "'=1+1",
        "'@a",
        "'-2+3",
        "'\t=1",
    ]
    ordinary = pa.array(["-5", "'71", "rock 'n' roll", "a=b", "goin'"])
    assert spreadsheet_safe(ordinary).equals(ordinary)
    assert unescaped(ordinary).equals(ordinary)
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice(list("''=-+@ \t\n\xa0a5"), rng.integers(1, 5))) for _ in range(2000)]
    trimmed = [text.strip() for text in spreadsheet_safe(pa.array(texts)).to_pylist()]
    assert unescaped(pa.array(trimmed)).to_pylist() == texts


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.csv", "s3://***@bucket/a.csv"),
        ("ftp://me:p@ss@host/a.csv", "ftp://***@host/a.csv"),
        ("Cannot read https://host/a.csv?sig=abc&x=1: gone", "Cannot read https://host/a.csv?***: gone"),
        ("zip://a.csv::https://token@host/a.zip", "zip://a.csv::https://***@host/a.zip"),
        ("http://host:80/me@home/part-?.csv", "http://host:80/me@home/part-?.csv"),
        ("data/me@home/a?b=c", "data/me@home/a?b=c"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown
