import io

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr

from r2rils_dist import InputError
from r2rils_dist._readers.objects import arrays, columns, sparse
from r2rils_dist._readers.tables import typed
from tests.readers.helpers import read, read_all, zipped

RECORDS = [(0, 0, 4.5, 2.0), (0, 2, 0.0, 0.5), (1, 1, 3.0, 0.0), (1, 2, -1.0, 99.0), (2, 0, 5.0, 1e-300)]
KEPT = [record for record in RECORDS if record[3]]
FRAME = pd.DataFrame(RECORDS, columns=["user", "item", "rating", "trust"])
I, J, X, W = (FRAME[name].to_numpy() for name in FRAME)
LONG = FRAME.drop(columns="trust")
DENSE, DENSE_W = np.full((2, 3, 3), np.nan)
DENSE[I, J], DENSE_W[I, J] = X, W
COO, COO_W = sp.coo_array((X, (I, J))), sp.coo_array((W, (I, J)))
WIDE, WIDE_W = (FRAME.pivot(index="user", columns="item", values=name) for name in ("rating", "trust"))


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    for module in arrays, columns, sparse, typed:
        monkeypatch.setattr(module, "BATCH_ENTRIES", 2)


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


FILES = {
    "csv": (FRAME.to_csv(index=False), "trust"),
    "weights first": (FRAME[["trust", "user", "item", "rating"]].to_csv(index=False, header=False), "1"),
    "by integer": (FRAME.to_csv(index=False, header=False), 3),
    "decimal commas": (FRAME.to_csv(index=False, sep=";", decimal=","), "Trust"),
    "with a comment": (FRAME.to_csv(index=False) + "# end\n", "trust"),
    "named weight": (FRAME.to_csv(index=False, header=["a", "b", "c", "weight"]), "weight"),
    "parquet": (FRAME.to_parquet(), "trust"),
    "json": (FRAME.to_json(orient="records", lines=True), "trust"),
    "archive": (
        zipped({"a1": FRAME[:2].to_csv(index=False), "a2": FRAME[2:].iloc[:, ::-1].to_csv(index=False)}),
        "trust",
    ),
    "records": (saved(np.save, FRAME.to_records(index=False)), "trust"),
    "npz": (saved(np.savez, M=DENSE, V=DENSE_W), "V"),
    "mat": (saved(scipy.io.savemat, {"M": DENSE, "V": DENSE_W}), "V"),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_column_of_a_file(write, kind):
    content, column = FILES[kind]
    assert read(write(content), weights=column) == KEPT


OBJECTS = {
    "frame, name": (FRAME, "trust"),
    "frame, position": (FRAME, 3),
    "indexed frame, position": (FRAME.set_index(["user", "item"]), 1),
    "frame, array": (LONG, W),
    "frame, series in another order": (LONG, FRAME.trust[::-1]),
    "arrow": (pa.table(FRAME), "trust"),
    "dictionary": (FRAME.to_dict("list"), "trust"),
    "tuple": ((I, J, X), list(W)),
    "tuple of four": ((I, J, X, W), 3),
    "dense": (DENSE, DENSE_W),
    "dense, masked": (DENSE, np.ma.masked_invalid(DENSE_W)),
    "dense, sparse": (DENSE, COO_W),
    "sparse, same": (COO, COO_W),
    "sparse, other": (sp.csr_matrix(COO), sp.csc_matrix(np.nan_to_num(DENSE_W))),
    "sparse, dense": (COO.tocsc(), DENSE_W),
    "sparse, flat": (COO, W),
    "wide frame": (WIDE, WIDE_W.iloc[::-1, ::-1]),
    "wide frame, array": (WIDE, DENSE_W),
    "xarray": (xr.DataArray(WIDE), xr.DataArray(WIDE_W[::-1]).T),
    "dask array": (da.from_array(DENSE, 2), da.from_array(DENSE_W, 1)),
    "dask array, numpy": (da.from_array(DENSE, 2), DENSE_W),
    "dask sparse": (da.from_array(COO.tocsr(), 2, asarray=False), COO_W),
    "dask tuple": (tuple(da.from_array(each, 2) for each in (I, J, X)), da.from_array(W, 3)),
    "dask frame, name": (dd.from_pandas(FRAME, 2), "trust"),
    "dask frame, series": (dd.from_pandas(LONG, 2), dd.from_pandas(FRAME, 2).trust),
    "dask frame, array": (dd.from_pandas(LONG, 2), W),
    "dask wide frame": (dd.from_pandas(WIDE, 2), DENSE_W),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_the_weights_of_an_object(kind):
    data, weights = OBJECTS[kind]
    assert sorted(read(data, weights=weights)) == KEPT


def test_a_dask_array_of_entries():
    assert read(da.from_array(LONG.to_numpy(), 2), layout="triplets", weights=W) == KEPT


def test_a_zero_weight_counts_as_missing_and_a_marker_is_a_fine_weight(write):
    found = read_all(write(FILES["csv"][0]), weights="trust", missing=99)
    assert (found.entries, found.missing, found.bad_lines) == (KEPT, 1, 0)


@pytest.mark.parametrize(
    ("weight", "problem"), [("-1", "negative"), ("", "missing"), ("inf", "infinite"), ("x", "not a number")]
)
def test_a_bad_weight_is_a_bad_line(write, weight, problem):
    path = write(FILES["csv"][0] + f"7,7,1,{weight}\n8,8,,\n")
    with pytest.raises(InputError, match=f"line 7: the weight .*{problem}"):
        read(path, weights="trust")
    assert read_all(path, weights="trust", skip_bad_lines=True)[:3] == (KEPT, 2, 1)


def test_a_bad_weight_in_a_matrix_is_placed():
    with pytest.raises(InputError, match="row 0, column 0: the weight is negative"):
        read(DENSE, weights=-DENSE_W)


def test_a_column_named_weight_is_a_value(write):
    assert read(write("userID\tartistID\tweight\n2\t51\t13883\n")) == [(2, 51, 13883)]


def test_pairs_to_predict_need_no_weights(write):
    assert read(write("user,item\n1,2\n"), pairs=True, weights="trust") == [(1, 2)]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (saved(scipy.io.mmwrite, COO), {"weights": "4"}),
        (saved(np.save, DENSE), {"weights": 2}),
        (saved(sp.save_npz, COO), {"weights": "w"}),
        (b"1:\n5,3,2005-01-01\n", {"weights": "3"}),
        (WIDE.to_csv().encode(), {"weights": "2", "layout": "wide"}),
        (LONG.to_csv(index=False).encode(), {"weights": W}),
        (LONG, {"weights": "rating"}),
        (FRAME, {"weights": "rating", "columns": "user,item,rating"}),
        (b"1 2 3\n", {"weights": "3", "layout": "lists"}),
        (LONG, {"weights": FRAME.trust[1:]}),
        (DENSE, {"weights": "w"}),
        (DENSE, {"weights": W}),
        (COO, {"weights": W[1:]}),
        ((I, J, X), {"weights": 2.0}),
        ((I, J, X), {"weights": "w"}),
        ((I, J, X), {"weights": W * 1j}),
        (da.from_array(DENSE), {"weights": W}),
    ],
    ids=range(17),
)
def test_weights_that_cannot_be_taken_are_refused_by_name(write, data, options):
    with pytest.raises(InputError, match=r"(?<!/)\bweights\b"):
        read(write(data) if isinstance(data, bytes) else data, **options)
