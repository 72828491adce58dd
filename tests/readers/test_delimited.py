"""Delimited text: its dialects, its headers, and the choice of its columns."""

import logging

import pandas as pd
import pytest

from r2rils_dist import DataWarning, InputError
from tests.readers.helpers import ENTRIES, lines, read

HEADER = "user,item,rating\n"
BODY = lines()
COMMAS = lines("{};{};{}").replace(".", ",")

ORDINARY = {
    "no header": BODY,
    "header": HEADER + BODY,
    "tabs": lines("{}\t{}\t{}"),
    "semicolons": "user;item;rating\n" + lines("{};{};{}"),
    "bars": lines("{}|{}|{}"),
    "spaces": lines("{} {} {}"),
    "runs of spaces": "user   item  rating\n" + lines("  {:<5} {:>4}   {:>6} "),
    "tabs and spaces": lines("{}\t{} {}"),
    "aligning tabs": lines("{}\t\t{}\t{}", ENTRIES[:3]) + lines("{}\t{}\t{}", ENTRIES[3:]),
    "movielens 1m": lines("{}::{}::{}::978300760"),
    "movielens 100k": lines("{}\t{}\t{}\t881250949"),
    "movielens latest": "userId,movieId,rating,timestamp\n" + lines("{},{},{},964982703"),
    "movielens with no times": lines("{}::{}::{}::0"),
    "dates": lines("{},{},{},2020-01-02 03:04:05"),
    "names in any order": "Timestamp,RATING,Movie ID,User-ID\n" + lines("5,{2},{1},{0}"),
    "one unfamiliar name": "timestamp,rating,Id,userId\n" + lines("964982703,{2},{1},{0}"),
    "unfamiliar names": "kund,vara,betyg\n" + BODY,
    "unfamiliar names and a note": "kund,vara,betyg,anm\n" + lines("{},{},{},fine"),
    "letters": "i,j,x\n" + BODY,
    "other letters": "i,u,r\n" + lines("{1},{0},{2}"),
    "row and col": "col,row,value\n" + lines("{1},{0},{2}"),
    "our own output": "row,col,prediction\n" + BODY,
    "ids beside names": "row_id,user_name,user_id,title,movie_id,rating\n" + lines("9,n,{},t,{},{}"),
    "pandas index": ",a,b,c\n" + "".join(f"{k},{line}" for k, line in enumerate(BODY.splitlines(True))),
    "pandas default names": "0,1,2\n" + BODY,
    "r write.table": '"a" "b" "c"\n' + "".join(f'"{k}" {r} {c} {v}\n' for k, (r, c, v) in enumerate(ENTRIES)),
    "savetxt": "# item user rating\n" + lines("{1:.18e} {0:.18e} {2:.18e}"),
    "header with other separators": "item user rating\n" + lines("{1},{0},{2}"),
    "date and time between spaces": "user item rating time\n" + lines("{} {} {} 2020-01-02 03:04:05"),
    "commented header": "#item,user,rating\n" + lines("{1},{0},{2}"),
    "ids with points": HEADER + lines("{}.0,{}.00,{}"),
    "crlf": (HEADER + BODY).replace("\n", "\r\n"),
    "bare cr": (HEADER + BODY).replace("\n", "\r"),
    "doubled cr": (HEADER + BODY).replace("\n", "\r\r\n"),
    "mixed line ends": (HEADER + BODY).replace("\n", "\r", 4).replace("\r", "\r\n", 2),
    "no last line end": BODY.rstrip(),
    "dos end mark": BODY + "\x1a",
    "quotes": '"user","item","rating"\n' + lines('"{}","{}","{}"'),
    "padding": "user , item , rating\n" + lines(" {} ,\t{}\xa0, {} "),
    "padded quotes": lines('"{}", "{}" , " {}"'),
    "trailing separator": HEADER.replace("\n", ",\n") + lines("{},{},{},"),
    "trailing separator below": HEADER + lines("{},{},{},"),
    "trailing separator above": "a,b,c,\n" + BODY,
    "trailing separator at times": lines("{},{},{},", ENTRIES[:2]) + lines(entries=ENTRIES[2:]),
    "trailing separators": "a;b;c;;\n" + lines("{};{};{};;") + ";;;;\n;;;;\n",
    "blank lines": "\n\n" + HEADER + "\n" + lines(end="\n  \n") + ",,\n\n",
    "comments": "# made by hand, 1,2\n#\n" + HEADER + "#first\n" + lines(end="\n# 9,9,9\n"),
    "konect comments": "% bip weighted\n% 6 3 3\n" + lines("{} {} {}"),
    "title": "Ratings of 2020\n\n" + HEADER + BODY,
    "title with commas": "Ratings, by user, 2020\nExported,2021\n" + HEADER + BODY,
    "spreadsheet title": "Ratings,,\n,,\nkund,vara,betyg\n" + BODY,
    "title and no header": "Ratings of 2020, exported\n" + BODY,
    "title over spaces": "Ratings of the year, by user\nuser item rating\n" + lines("{} {} {}"),
    "many comments": "# note\n" * 3000 + HEADER + BODY,
    "excel's sep line": "sep=;\nuser;item;rating\n" + lines("{};{};{}"),
    "joined by cat": HEADER + lines(entries=ENTRIES[:3]) + "\ufeff" + HEADER + lines(entries=ENTRIES[3:]),
    "joined by cat, unfamiliar": "".join("a,b,c\n" + lines(entries=ENTRIES[k : k + 3]) for k in (0, 3)),
    "decimal commas": "user;item;rating\n" + COMMAS,
    "decimal commas, no header": COMMAS,
    "decimal commas and tabs": COMMAS.replace(";", "\t"),
    "decimal commas and spaces": COMMAS.replace(";", " "),
    "decimal commas in quotes": HEADER + lines('{};{};"{}"').replace(".", ",").replace(";", ","),
    "decimal commas in ids": lines("{}.0;{}.0;{}").replace(".", ","),
    "typographic minus": BODY.replace("-", "−"),
    "exponents and signs": lines("{},{},{:+.3E}"),
    "bars in a text": lines("{},{},{},Action|Comedy|Drama|War"),
    "prose with quotes": "user,item,rating,review\n" + lines('{},{},{},"So, ""good"";\n1,2\n\n# no"'),
    "bare quotes in tsv": "user\titem\trating\ttitle\n" + lines('{}\t{}\t{}\t"Weird Al" on a 12" disc'),
    "a note left off": "user,item,rating,note\n"
    + lines("{},{},{},ok", ENTRIES[:3])
    + lines(entries=ENTRIES[3:]),
}


@pytest.mark.parametrize("text", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(write, text):
    assert read(write(text)) == ENTRIES


@pytest.mark.parametrize("form", ORDINARY)
def test_its_pairs_are_those_of_the_clean_one(write, form):
    assert read(write(ORDINARY[form]), pairs=True) == [entry[:2] for entry in ENTRIES]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,c,d\n" + lines("7,{2},{0},{1}"), {"columns": "c,d,b"}),
        ("A a,b,c,d\n" + lines("{},7,{},{}"), {"columns": ["a_A", "C", "d"]}),
        (lines("7,{2},{0},{1}"), {"columns": "3,4,2"}),
        (lines("7,{2},{0},{1}"), {"columns": (2, 3, 1)}),
        ("user,item,rating\n" + lines("{1},{0},{2}"), {"columns": "item,user,3"}),
        ("a,b,c,7\n" + lines("{},{},{},7"), {"columns": "a,b,c"}),
        ("5,6,7\n" + BODY, {"header": True}),
        (lines("{}~{}~{}"), {"delimiter": "~"}),
        (lines("{}<>{}<>{}"), {"delimiter": "<>"}),
        (lines("{}§{}§{}"), {"delimiter": "§"}),
        (lines("{}\t{}\t{}"), {"delimiter": "tab"}),
        (lines("{};{};{:.3f}").replace(".", ","), {"decimal": ","}),
        (lines("{},{},{},1,2,3,4"), {"layout": "triplets"}),
    ],
)
def test_options_settle_what_the_file_leaves_open(write, text, options):
    assert read(write(text), **options) == ENTRIES


def test_it_says_which_columns_it_took(write, caplog):
    with caplog.at_level(logging.INFO, "r2rils_dist"):
        read(write(ORDINARY["names in any order"]))
    assert "row ids from 'User-ID', column ids from 'Movie ID', values from 'RATING'" in caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,3", [(1, 2, 3.0)]),
        (HEADER, []),
        ("kund,vara,betyg\n", []),
        ("ann,Toy Story 2,4\nann,Apollo 13,5\n", [("ann", "Toy Story 2", 4), ("ann", "Apollo 13", 5)]),
        ("Ann Lee\tAlien, The\t4\n", [("Ann Lee", "Alien, The", 4)]),
        ("ann,a|b|c,4\nann,d|e|f,5\n", [("ann", "a|b|c", 4), ("ann", "d|e|f", 5)]),
        ("new,newer,5\n1,2,3\n1,3,4\n", [("new", "newer", 5), (1, 2, 3), (1, 3, 4)]),
        ("user,item,5\nuser,other,4\n", [("user", "item", 5), ("user", "other", 4)]),
        ("ann,alien,NA\nbob,alien,3\nbob,up,4\n", [("bob", "alien", 3), ("bob", "up", 4)]),
        ("u,i,5\nv,j,4\n", [("u", "i", 5), ("v", "j", 4)]),
        ("#red,a,1\n#blue,a,2\n# note\n", [("#red", "a", 1), ("#blue", "a", 2)]),
        ('"# 1",a,1\n"# 1",b,2\n', [("# 1", "a", 1), ("# 1", "b", 2)]),
        ("[deleted],a,1\n{x},a,2\n", [("[deleted]", "a", 1), ("{x}", "a", 2)]),
        ('1::"a::b"::3\n1::c::4\n', [(1, "a::b", 3), (1, "c", 4)]),
    ],
)
def test_no_entry_is_taken_for_a_header_a_title_or_a_comment(write, text, expected):
    assert read(write(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n# nothing\n \n", "is empty"),
        (lines("{},{}"), "too few columns"),
        ("user,movie,book,rating\n" + lines("{},{},7,{}"), "both 'movie' and 'book'.*--columns"),
        ("a,b,c,d\n" + lines("{},{},{},7"), "--columns.*--layout wide"),
        ("user,item,a,b\n" + lines("{},{},7,{}"), "--columns"),
        ("user,name,thing,rating\n" + lines("{},n,{},{}"), "--columns"),
        (lines("{2},{1},{0}"), "fractions.*--columns"),
        (lines("{},{},964982703,{}"), "--columns"),
        (lines("{},{},fine,{}"), "--columns"),
        ("user,item,timestamp\n" + lines("{},{},964982703"), "times, not values"),
        ("".join(f"{k},{line}" for k, line in enumerate(BODY.splitlines(True))), "--columns"),
        (HEADER + lines().replace(".", ","), "line 2.*4 fields.*decimal commas"),
        (lines().replace(".", ",").replace("-", ""), "--columns"),
        ("1;2;1,234\n1;3;2,500\n", "line 1.*'1,234'.*--decimal"),
        ("1;2;987\n1;3;2.500\n", "line 2.*'2.500'.*--decimal"),
        ("1,2\n" + BODY, "line 1.*2 fields"),
        ("1,2,five\n" + BODY, "line 1.*'five'"),
        ("u1,i1,five\nu2,i1,4\nu2,i2,4\n", "line 1.*'five'"),
        ("ann,alien,five\nbob,alien,4\nbob,up,4\n", "line 1.*'five'"),
        (HEADER + "1,2,4,5\n2,3,3,5\n3,3,1,0\n", "line 2.*4 fields"),
        ("zed,heat,?\nbob,alien,4\nbob,up,4\n", "line 1.*'[?]'"),
        ("A1XK9Q2ZP,heat,five\nAB77RT0LM,alien,4\n", "line 1.*'five'"),
        ("1;2;3\n" + BODY, "line 1.*1 field"),
        ("zed,heat\nbob,alien,4\nbob,up,4\n", "line 1.*2 fields"),
        ("30 40 120\n" + lines("{} {} {}") * 2, "size of the matrix.*--header"),
        (BODY + "#1,30,2\n", "line 7.*comment or be an id"),
        (BODY + "Total,,13.25\n", "line 7.*column id is empty"),
        (BODY + '"4,10,1\n4,20,1\n', "line 7.*never closed"),
        (BODY + '"4,10,1\n4,20,1\n4",30,1\n', "line 7.*stray quotes"),
        (BODY + "4,9.78031E+12,1\n", "line 7.*lost digits"),
    ],
)
def test_an_unclear_file_is_refused_with_the_cure(write, text, message):
    with pytest.raises(InputError, match=f"data.csv.*({message})"):
        read(write(text))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("user,film,rating", "no column named 'film'. Its columns are 'user', 'item', 'rating'"),
        ("0,1,2", "count from 1"),
        ((1, 2, 3), "count from 0"),
        ("user,1,3", "same column twice"),
        ("user,item", "names no value"),
    ],
)
def test_columns_that_do_not_exist_are_refused(write, columns, message):
    with pytest.raises(InputError, match=message):
        read(write(HEADER + BODY), columns=columns)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lines("{},{},{},7000"), {}, "column 4 holds numbers too"),
        (lines("{},{},964982703"), {}, "look like timestamps"),
        (BODY + "Total,110,13.25\n", {}, "line 7: 'Total' is read as a row id"),
        (lines("{},{},{},964982703"), {"columns": (1, 2, 3)}, "look like timestamps"),
        ("0,1,2\n0,2,3\n1,1,5\n", {}, "for an entry.*--header"),
        (
            "who\twhat\tstars\n1\t5\t6\t1\n2\t5\t7\t2\n3\t6\t7\t30\n",
            {"columns": "who,what,stars"},
            "one name short",
        ),
        ("who,what\n" + "ann,up\n" * 4, {"pairs": True}, "for an entry.*--header"),
        ("who,what\nu1,i2\nu1,i3\n", {"pairs": True}, "for a header.*--no-header"),
    ],
)
def test_a_slight_doubt_is_a_warning(write, text, options, message):
    with pytest.warns(DataWarning, match=message):
        assert read(write(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "1,10\n1,10\nann,NA\n",
        "item,user\n10,1\n10,1\nNA,ann\n",
        "1 10\n\n1 10\nann NA",
        "user,item,rating\n1,10,\n1,10,bad\nann,NA,inf\n",
    ],
)
def test_every_pair_is_kept_in_order(write, text):
    assert read(write(text), pairs=True) == [(1, 10), (1, 10), ("ann", "NA")]


def test_a_date_that_stands_in_for_a_missing_id_is_a_warning(write):
    with pytest.warns(DataWarning, match="'date' names a time"):
        assert read(write("movie,rating,date\n10,4.5,2024-01-14\n")) == [("2024-01-14", 10, 4.5)]


def test_a_bad_pair_is_never_skipped(write):
    with pytest.raises(InputError, match=r"line 2: the column id is empty. Correct it\.$"):
        read(write("1,10\n2,\n"), pairs=True, skip_bad_lines=True)


def test_movielens(public_data):
    path = public_data / "ml-latest-small" / "ratings.csv"
    assert read(path) == list(pd.read_csv(path).iloc[:, :3].itertuples(index=False, name=None))
