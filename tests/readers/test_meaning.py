"""What ids and values mean in a text file, also far from its first lines."""

import pickle
import tracemalloc

import pyarrow as pa
import pyarrow.csv
import pytest

from r2rils_dist import InputError
from r2rils_dist._ids import spreadsheet_safe
from r2rils_dist._readers import open_source, read_options
from r2rils_dist._readers.text import dialect
from tests.readers.helpers import ENTRIES, lines, read, read_all

MANY = [(k // 7, 100 + k % 7, float(k % 5)) for k in range(1500)]
LONG = lines("{},{},{:g}", MANY)
NAMES = [("Zoë", "„Spaß“", 1.0), ("Zoë", "crème – brûlée", 2.0), ("José", "€5", 3.0)]


@pytest.fixture
def short_head(monkeypatch, small_chunks):
    """The end of ``LONG`` lies beyond what is looked at when a file is opened."""
    monkeypatch.setattr(dialect, "_HEAD_BYTES", 1000)


@pytest.mark.parametrize(
    "id_",
    ["007", "NA", "null", "+7", "-0", "0x1F", "1e5", "7.5", "東京", "مصر", "🎬", 2**63 - 1, -(2**63), 2**64],
)
def test_a_late_id_stays_exact(write, short_head, id_):
    assert read(write(f"{LONG}7,{id_},1\n{id_},7,2\n")) == [*MANY, (7, id_, 1), (id_, 7, 2)]


def test_our_escaped_ids_come_back(tmp_path):
    ids = ["=1+1", "+7", "@a", "'=1", "'71", " pad ", "# 1", 'a"b', "a,b", "a\nb"]
    table = pa.table({"row": spreadsheet_safe(pa.array(ids)), "col": [-5] * 10, "score": [1.0] * 10})
    pyarrow.csv.write_csv(table, tmp_path / "out.csv")
    assert read(tmp_path / "out.csv") == [(id_, -5, 1) for id_ in ids]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_need_no_option(write, short_head, encoding):
    text = "user,item,rating\r\n" + LONG + lines(entries=NAMES)
    assert read(write(text.encode(encoding))) == MANY + NAMES


def test_utf8_and_windows_lines_in_one_file_give_the_same_ids(write):
    text = lines(entries=NAMES)
    assert read(write(text.encode() + text.encode("cp1252"))) == NAMES + NAMES
    assert read(write(text.encode().replace("û".encode(), b"\xfb"))) == NAMES


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Москва"), ("shift_jis", "東京都"), ("gbk", "北京市"), ("cp1250", "Wrocław")],
)
def test_another_code_page_must_be_named(write, short_head, encoding, name):
    path = write(f"{LONG}{name},1,2\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 1501: .*--encoding"):
        read(path)
    assert read(path, encoding=encoding)[-1] == (name, 1, 2)
    with pytest.raises(InputError, match="line 1501: the text is not valid utf-8"):
        read(path, encoding="utf-8")


def test_missing_values_are_counted_and_zero_is_kept(write):
    values = ["", " ", '""', "NaN", "nan", "NA", "null", "99", "99.0", "?", "0", "-0.0"]
    text = "user,item,rating\n" + "".join(f"1,{k},{value}\n" for k, value in enumerate(values))
    assert read_all(write(text), missing="99,?")[:3] == ([(1, 10, 0), (1, 11, 0)], 10, 0)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("1,2,five", "'five' is not a number"),
        ("1,2,4 stars", "not a number"),
        ("1,2,0x10", "not a number"),
        ("1,2,1_0", "not a number"),
        ("1,2,#DIV/0!", "not a number"),
        ("1,2,\x1b[31m", r"'\\x1b\[31m' is not a number"),
        ("1,2,-inf", "infinite"),
        ("1,2,1e999", "infinite"),
        ("1,2", "2 fields"),
        ("1,2,3,4", "4 fields"),
        ("1;2;3", "1 field "),
        (",2,3", "row id is empty"),
    ],
)
def test_a_bad_line_is_named_or_skipped(write, short_head, line, problem):
    path = write(f"# note\r\nuser,item,rating\r\r{LONG}\n{line}\n{LONG}{line}\n")
    with pytest.raises(InputError, match=f"data.csv, line 1505: .*{problem}.*--skip-bad-lines"):
        read(path)
    assert read_all(path, skip_bad_lines=True)[:3] == (MANY + MANY, 0, 2)


def test_the_first_of_several_bad_lines_is_named(write):
    with pytest.raises(InputError, match="line 9: the value 'x'"):
        read(write(lines() + '"a\nb",1,1\n1,2,x\n1,2\n'))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1.234,5", "2.000", "7"], [1234.5, 2000, 7]),
        (["1,234.5", "2,000", "0.5"], [1234.5, 2000, 0.5]),
        (["1\xa0234,5", "1 000 000", "2,125"], [1234.5, 1e6, 2.125]),
        (["1'234.5", "2.125"], [1234.5, 2.125]),
        (["0,125", "2,125"], [0.125, 2.125]),
        (["1.125", "2.250", "3"], [1.125, 2.25, 3]),
    ],
)
def test_thousands_marks_are_read_where_the_file_shows_them(write, values, expected):
    text = "".join(f"1;{k};{value}\n" for k, value in enumerate(values))
    assert [entry[2] for entry in read(write(text))] == expected


def test_a_late_decimal_comma(write, short_head):
    whole = LONG.replace(",", ";")
    assert read(write(whole + "1;1;4,5\n"))[-1] == (1, 1, 4.5)
    with pytest.raises(InputError, match=r"line 1501: .*--decimal"):
        read(write(whole + "1;1;4,500\n"), skip_bad_lines=True)
    with pytest.raises(InputError, match=r"line 1502: .*--decimal"):
        read(write("1;1;4,5\n" + whole + "1;1;4.500\n"))


def test_a_large_file_is_cut_into_parts_that_travel(write, small_chunks):
    source = open_source(write("user,item,rating\r\n" + LONG.replace("\n", "\r\n")))
    parts = [pickle.dumps(part) for part in source.parts]
    assert source.portable
    assert len(parts) > 2
    assert max(map(len, parts)) < 2000
    rows = [row for part in parts for batch in pickle.loads(part)() for row in batch.rows.to_pylist()]
    assert rows == [entry[0] for entry in MANY]


def test_no_part_starts_inside_quotes(write, short_head):
    reviews = lines('{},{},{},"so\n9,9,9,9,9\n' + "long " * 10 + '\n"', MANY[:300])
    assert read(write(lines("{},{},{},none", MANY) + reviews)) == MANY + MANY[:300]


def test_a_quoted_field_that_spans_a_cut_is_refused(write, short_head):
    path = write(lines("{},{},{},none", MANY) + '1,1,1,"' + "9,9,9,text\n" * 2000 + 'end"\n')
    with pytest.raises(InputError, match="line 1501: a quoted field is too long"):
        read(path, skip_bad_lines=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: lines() + "x" * (17 << 20), "line 7: the line is longer than the limit of 16 MiB"),
        (lambda: "1," * 1_000_001 + "1\n", "the limit is 1,000,000"),
        (lambda: lines() + "x" * 5000 + ",1,2\n", "line 7: an id is longer than the limit of 4,096 bytes"),
        (lambda: lines() + "\0" * 1000, "line 7: it holds a NUL byte"),
    ],
    ids=["line", "columns", "id", "nul"],
)
def test_limits_are_refused_in_little_memory(write, content, message):
    path = write(content())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()


def test_repeated_pairs_are_passed_on(write):
    assert read(write(lines() * 2)) == ENTRIES * 2


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ","},
        {"header": 0},
        {"layout": "long"},
        {"decimal": ";"},
        {"delimiter": '"'},
        {"encoding": "hex"},
        {"columns": "a,b,a"},
        {"columns": {"row": "a"}},
        {"columns": "a,b,c", "layout": "wide"},
        {"missing": [None]},
        {"variables": "a,b,c"},
        {"storage_options": "key"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_options(options)
