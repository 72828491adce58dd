"""Pairs, lists, and the rules of implicit feedback."""

import gzip

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from r2rils_dist import DataWarning, InputError
from tests.readers.helpers import cures, interactions, lines, read, read_all, read_cured

LISTS = {row: [(7 * row + 11 * k) % 97 for k in range(1 + row % 5)] for row in range(12)}
PAIRS = [(row, col) for row, cols in LISTS.items() for col in cols]
ONES = [(*pair, 1.0) for pair in PAIRS]
FRAME = pd.DataFrame(PAIRS, columns=["user", "item"])
TIMED = FRAME.assign(timestamp=1_600_000_000 + 977 * np.arange(len(FRAME)))
MATRIX = sp.coo_array((np.ones(len(PAIRS), bool), tuple(zip(*PAIRS, strict=True))))


def listed(separator=" ", end="\n", lists=LISTS):
    return "".join(separator.join(map(str, [row, *cols])) + end for row, cols in lists.items())


PAIR_FILES = {
    "bare": lines("{},{}", PAIRS),
    "tabs and a header": FRAME.to_csv(index=False, sep="\t"),
    "timestamp": TIMED.to_csv(index=False),
    "timestamp first": TIMED[["timestamp", "item", "user"]].to_csv(index=False),
    "dates": lines("{} {} 2020-01-31", PAIRS),
    "events": FRAME.assign(event="view", session_id=5).to_csv(index=False),
    "json": TIMED.to_json(orient="records", lines=True),
    "parquet": TIMED.to_parquet(),
    "pattern": f"%%MatrixMarket matrix coordinate pattern general\n12 97 {len(PAIRS)}\n",
}


@pytest.mark.parametrize("kind", PAIR_FILES)
def test_pairs_need_no_flag_with_implicit_feedback_and_else_name_both_ways_on(write, kind):
    first = int(kind == "pattern")
    expected = [(row + first, col + first, 1.0) for row, col in PAIRS]
    path = write(PAIR_FILES[kind] + lines("{} {}", expected) if first else PAIR_FILES[kind])
    assert interactions(path).entries == expected
    with pytest.raises(InputError) as refusal:
        read(path)
    assert cures(refusal.value) == [{"feedback": "implicit"}, {"layout": "pairs"}]
    assert [read_cured(path, cure) for cure in cures(refusal.value)] == [expected] * 2


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.rename_axis("event"),
        FRAME.set_index("user"),
        TIMED.assign(timestamp=pd.to_datetime(TIMED.timestamp, unit="s")),
        (FRAME.user, FRAME.item),
        (da.from_array(FRAME.user.to_numpy(), 9), FRAME.item.to_numpy()),
        PAIRS,
        np.array(PAIRS, float),
        (TIMED.user, TIMED.item, TIMED.timestamp),
    ],
    ids=range(9),
)
def test_pairs_in_memory(data):
    assert interactions(data).entries == read(data, layout="pairs") == ONES


def test_an_unnamed_timestamp_is_no_strength_and_a_count_is_one(write):
    assert interactions(write(TIMED.to_csv(index=False, header=False))).entries == ONES
    assert interactions(write(lines("{},{},3", PAIRS))).entries == [(*pair, 3.0) for pair in PAIRS]


def test_unnamed_timestamps_in_the_place_of_an_id(write):
    path = write(TIMED[["user", "timestamp", "item"]].to_csv(index=False, header=False))
    with pytest.warns(DataWarning, match="column 2 looks like timestamps"):
        interactions(path)
    assert interactions(path, columns="1,3").entries == ONES


def test_a_wide_table_of_true_and_false(write):
    assert sorted(interactions(write(pd.DataFrame(MATRIX.toarray()).to_csv())).entries) == sorted(ONES)


def test_pairs_among_other_columns(write):
    path = write(FRAME.assign(rating=-2).to_csv(index=False))
    assert read(path, layout="pairs") == interactions(path, columns="user,item").entries == ONES


@pytest.mark.parametrize(
    "data", [MATRIX, MATRIX.toarray(), da.from_array(MATRIX.toarray(), 50)], ids=range(3)
)
def test_boolean_matrices(data):
    assert sorted(interactions(data).entries) == sorted(ONES)


@pytest.mark.parametrize("values", [[2, 0, 1], [True, False, True]])
def test_a_zero_is_left_out_and_counted(write, values):
    frame = pd.DataFrame({"user": [0, 0, 1], "item": [0, 1, 0], "clicked": values})
    matrix = sp.coo_array((values, (frame.user, frame.item)))
    for data in frame, matrix, write(frame.to_csv(index=False)):
        assert interactions(data)[:2] == ([(0, 0, values[0]), (1, 0, 1)], 1)
    assert len(read(matrix)) == 3


def test_a_negative_value_is_refused_with_cures(write):
    path = write("user,item,plays\n1,1,2\n1,2,-1\n")
    with pytest.raises(InputError, match="line 3: the value -1 is negative") as refusal:
        interactions(path)
    explicit, leave_out = cures(refusal.value)
    assert interactions(path, **leave_out).entries == [(1, 1, 2)]
    assert read_cured(path, explicit) == [(1, 1, 2), (1, 2, -1)]


@pytest.mark.parametrize(
    "content",
    [
        listed(),
        listed(end=" \r\n") + "99\n",
        listed(","),
        listed("\t").encode("utf-16"),
        listed().replace(" ", "\t", 9),
        "# check-ins\nuser places\n" + listed(),
        gzip.compress(listed().encode()),
    ],
    ids=range(7),
)
def test_lists(write, content):
    path = write(content)
    assert interactions(path).entries == ONES
    with pytest.raises(InputError, match="look like lists") as refusal:
        read(path)
    assert [read_cured(path, cure) for cure in cures(refusal.value)] == [ONES, ONES]
    assert read(path, layout="lists", pairs=True) == PAIRS


def test_lists_in_spans_and_in_several_files(write, small_chunks):
    many = {row: list(range(row, row + 1 + row % 7)) for row in range(600)}
    write("900 5 6\n", "all/part2")  # alone, it would be a triplet
    path = write(listed(lists=many), "all/part1").parent
    expected = [(row, col, 1) for row, cols in (many | {900: [5, 6]}).items() for col in cols]
    assert interactions(path).entries == expected


def test_lists_that_are_not_plain_get_a_message_that_names_the_layout(write):
    padded = listed(",", lists={row: cols + [""] * (5 - len(cols)) for row, cols in LISTS.items()})
    words = "ann,red wine,bread\nbob,milk\nann,tea\ncid,tea\n"
    for content, first in (padded, ONES[0]), (words, ("ann", "red wine", 1)):
        path = write(content)
        with pytest.raises(InputError) as refusal:
            interactions(path)
        assert interactions(path, **cures(refusal.value)[0]).entries[0] == first


def test_a_bad_list_is_one_bad_line(write):
    path = write(listed() + "50 3 4.5 6\n51 9.78E+12 4\n")
    with pytest.raises(InputError, match=r"line 13: '4\.5' is a fraction"):
        read(path, layout="lists")
    assert read_all(path, layout="lists", skip_bad_lines=True)[:3] == (ONES, 0, 2)


def test_a_list_inside_one_field_is_not_taken_for_an_id(write):
    with pytest.raises(InputError, match="stands where one column id should"):
        read(write('1,"4 5 6"\n2,"7 8"\n'), layout="lists")


@pytest.mark.slow
def test_gowalla(public_data):
    assert len(interactions(public_data / "gowalla" / "test.txt.gz").entries) == 217_242
