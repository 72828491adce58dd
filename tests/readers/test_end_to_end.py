"""The readers behind the public calls."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import r2rils_dist as rd
from tests.readers.helpers import lines

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    [(user, item, RNG.integers(0, 10) / 2) for user in range(150) for item in RNG.permutation(20)[:9]],
    columns=["user", "item", "rating"],
)
ENTRIES = list(FRAME.itertuples(index=False, name=None))


def fingerprint(source, path, **options):
    return rd.ingest(source, path, overwrite=True, **options)._matrix.fingerprint


def test_every_form_gives_the_same_store(write, tmp_path):
    european = "Rating;Film;User\r\n" + lines("{2};{1};{0}.0\r", ENTRIES).replace(".", ",")
    forms = [
        write(european.encode("utf-16"), "european.txt"),
        write(FRAME.pivot(index="user", columns="item", values="rating").to_csv(), "wide.csv"),
        write(FRAME.astype(str).to_parquet(), "texts.parquet"),
        write(FRAME.to_json(orient="records", lines=True), "lines.json"),
        FRAME.sample(frac=1, random_state=0).astype("category"),
        scipy.sparse.coo_array((FRAME.rating, (FRAME.user, FRAME.item))),
    ]
    clean = fingerprint(write(lines(entries=ENTRIES)), tmp_path / "store")
    assert [fingerprint(form, tmp_path / "store") for form in forms] == [clean] * len(forms)


def test_workers_read_parts_and_name_bad_lines(write, tmp_path, small_chunks, client):
    clean = fingerprint(FRAME, tmp_path / "store", client=False)
    path = write(lines(entries=ENTRIES))
    assert fingerprint(path, tmp_path / "store", client=client) == clean
    persisted = client.persist(dd.from_pandas(FRAME, npartitions=3))
    assert fingerprint(persisted, tmp_path / "store", client=client) == clean
    with pytest.raises(rd.InputError, match="line 1351: the value 'x'"):
        rd.ingest(write(lines(entries=ENTRIES) + "1,1,x\n"), tmp_path / "other", client=client)
    assert not (tmp_path / "other").exists()
    with pytest.warns(rd.DataWarning, match="Dvořák"):
        rd.ingest(
            write((lines(entries=ENTRIES) + "1,Dvořák,2\n").encode("cp1250")),
            tmp_path / "other",
            client=client,
        )
