import csv
import io
import os
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import r2rils_dist as rd
from r2rils_dist._folders.table_file import Output
from tests.model.helpers import HOSTILE


def table(rows, cols):
    return pa.table({"row": rows, "col": cols, "score": [0.1] * len(rows)})


PLAIN = table([1, 2], [-3, 2**63 - 1])


def write(target, *tables, overwrite=False):
    Output(target, overwrite, None).write(tables, PLAIN[:0])


@pytest.mark.parametrize(
    "name", ["a.csv", "A.CSV", "a.tsv", "a.csv.gz", "a.tsv.bz2", "new/folder/a", "a.parquet"]
)
def test_pandas_reads_what_the_name_promises(name, tmp_path):
    write(tmp_path / name, PLAIN, PLAIN)
    if name.endswith("parquet"):
        found = pd.read_parquet(tmp_path / name)
    else:
        found = pd.read_csv(tmp_path / name, sep="\t" if "tsv" in name else ",")
    pd.testing.assert_frame_equal(found, pa.concat_tables([PLAIN, PLAIN]).to_pandas())
    assert os.listdir((tmp_path / name).parent) == [os.path.basename(name)]


def test_no_cell_of_a_csv_is_a_formula_and_we_read_the_ids_back(tmp_path):
    ids = [*HOSTILE, "\t=cmd()", "two\nlines", "'=quoted", "#hash"]
    write(tmp_path / "out.csv", table(ids, ids))
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        cells = [cell for line in csv.reader(file) for cell in line]
    assert len(cells) == 3 * (len(ids) + 1)
    assert not [cell for cell in cells if cell.lstrip()[0] in "=+-@"]
    matrix = rd.ingest(tmp_path / "out.csv", tmp_path / "store")._matrix
    assert set(matrix.row_ids.to_numpy()) == set(matrix.col_ids.to_numpy()) == set(ids)


def test_parquet_ids_turn_to_text_when_text_comes_late(tmp_path):
    write(tmp_path / "out.parquet", PLAIN, table(["x"], [5]), PLAIN, table([6], ["=y"]), PLAIN)
    found = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert found["row"] == ["1", "2", "x", "1", "2", "6", "1", "2"]
    assert found["col"] == [*(both := ["-3", str(2**63 - 1)]), "5", *both, "=y", *both]


def test_no_tables_still_give_the_columns(tmp_path):
    write(tmp_path / "out.parquet")
    write(tmp_path / "out.csv")
    assert pq.read_table(tmp_path / "out.parquet").schema == PLAIN.schema
    assert (tmp_path / "out.csv").read_text() == "row,col,score\n"


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(name, tmp_path):
    def failing():
        yield PLAIN
        raise rd.InputError("line 9")

    (tmp_path / name).write_text("yesterday")
    with pytest.raises(rd.InputError, match="exists"):
        write(tmp_path / name, PLAIN)
    with pytest.raises(rd.InputError, match="line 9"):
        Output(tmp_path / name, True, None).write(failing(), PLAIN[:0])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["yesterday"]
    write(tmp_path / name, PLAIN, overwrite=True)
    assert (tmp_path / name).read_bytes() != b"yesterday"


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    output = Output(tmp_path / "out.csv", False, None)
    (tmp_path / "out.csv").write_text("theirs")
    with pytest.raises(rd.InputError, match="exists"):
        output.write([PLAIN], PLAIN[:0])
    assert (tmp_path / "out.csv").read_text() == "theirs"


def test_bad_places_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for target, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "out.xlsx", "End it in"),
        (tmp_path / "out.parquet.gz", "End it in"),
        (tmp_path / "file" / "out.csv", "Cannot write"),
        ("unheard-of://ann:secret@place/out.csv", r"Cannot .*\*\*\*@place"),
        (None, "path"),
        ("", "path"),
    ]:
        with pytest.raises(rd.InputError, match=message) as caught:
            write(target, PLAIN, overwrite=True)
        assert "secret" not in str(caught.value)


def test_urls_streams_and_pipes(tmp_path):
    expected = b"row,col,score\n1,-3,0.1\n2,9223372036854775807,0.1\n"
    write(f"memory://{tmp_path.name}/out.csv", PLAIN)
    assert fsspec.filesystem("memory").cat(f"{tmp_path.name}/out.csv") == expected
    write(stream := io.BytesIO(), PLAIN)
    assert stream.getvalue() == expected
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_bytes)
        write(pipe, PLAIN)
        assert received.result() == expected
    assert pipe.is_fifo()
