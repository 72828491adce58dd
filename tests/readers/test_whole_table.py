import gzip

import pandas as pd
import pytest

from r2rils_dist import InputError
from r2rils_dist._readers import read_options, read_table
from tests.readers.helpers import zipped

FILMS = pd.DataFrame(
    {
        "film": ["007", "2", "3"],
        "title": ['Good, the "Bad"', "Amélie", "Up"],
        "genres": ["a|b|c", "a|b|d", None],
        "hours": [2.5, None, 1.5],
        "zip": ["01234", "20000", "30000"],
    }
)
EXPECTED = FILMS.astype(object).where(FILMS.notna(), None).to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        FILMS.to_csv(index=False),
        FILMS.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
        FILMS.to_csv(index=False, sep="\t").encode("utf-16"),
        "Our films\n\n" + FILMS.to_csv(index=False).replace("\n", ",,\r\n"),
        gzip.compress(FILMS.to_csv(index=False).encode()),
        zipped({"films.csv": FILMS.to_csv(index=False)}),
        FILMS.set_index("film").to_parquet(),
    ],
    ids=range(7),
)
def test_every_form_gives_the_same_table(write, content):
    assert list(read_table(write(content)).to_pydict().items()) == list(EXPECTED.items())


def test_a_header_is_told_from_a_record(write):
    assert read_table(write("1::F::18\n2::M::35\n")).to_pydict() == {
        "1": ["1", "2"],
        "2": ["F", "M"],
        "3": [18, 35],
    }
    assert read_table(write("who,tags\nann,x|y|z\nbob,x|y|w\n")).column_names == ["who", "tags"]
    assert read_table(write(",0,1\n5,0.5,1\n6,2,3\n"))[0].to_pylist() == ["5", "6"]


def test_a_range_index_is_the_first_column(write):
    frame = pd.DataFrame({"age": [30, 40]}, index=pd.RangeIndex(5, 9, 2, name="user"))
    assert read_table(write(frame.to_parquet())).to_pydict() == {"user": [5, 7], "age": [30, 40]}


def test_a_bad_line_is_named_or_skipped(write):
    path = write("id,age\n1,30\n2,40,50\n3,20\n")
    with pytest.raises(InputError, match=r"line 3.*skip-bad-lines"):
        read_table(path)
    assert read_table(path, read_options({"skip_bad_lines": True}))["age"].to_pylist() == [30, 20]
