import pytest
from dask.utils import parse_bytes

from r2rils_dist._cli import values


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("0.5", 0.5), ("1e-3", 0.001), ("45m", 2700), ("5min", 300), ("1h30m", 5400),
     ("1.5 h", 5400), ("01:30:05", 5405), ("2-01:00:00", 176400)],
)  # fmt: skip
def test_durations(text, seconds):
    assert values.duration(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "-5", "10:30", "soon", "5 weeks", "1h30", "nan", "1e999"])
def test_unclear_durations_are_refused(text):
    with pytest.raises(ValueError, match="a time above 0"):
        values.duration(text)


@pytest.mark.parametrize("text", ["1000", "1GiB", "1GB", "1G", "1.5 gib", "512MiB", "512Mi", "2TB", "64kB"])
def test_sizes_mean_what_they_mean_to_dask(text):
    assert values.size(text) == parse_bytes(text)


@pytest.mark.parametrize("text", ["", "0", "GiB", "-1GB", "4 gigs"])
def test_unclear_sizes_are_refused(text):
    with pytest.raises(ValueError, match="a size such as"):
        values.size(text)


def test_whole_numbers_are_exact_in_any_notation():
    parse = values.whole(1)
    assert [parse(text) for text in ("1e9", "1_000", "9007199254740993")] == [10**9, 1000, 2**53 + 1]
    for text in ("0", "2.5", "nan", "inf", "1e999999", "many"):
        with pytest.raises(ValueError, match="at least 1"):
            parse(text)


def test_a_setting_is_json_where_it_can_be():
    assert values.setting("anon=true") == {"anon": True}
    assert values.setting("secret=abc/d=") == {"secret": "abc/d="}
    assert values.setting('client_kwargs={"region_name": "x"}') == {"client_kwargs": {"region_name": "x"}}
    assert values.setting('{"key": "a=b"}') == {"key": "a=b"}
