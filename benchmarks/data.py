"""The entries that the benchmarks fit: generated, or read from a folder of public sets.

That folder holds ``ml-latest-small/`` (GroupLens; Harper and Konstan, 2015), ``jester-data-1.zip`` (Goldberg,
Roeder, Gupta and Perkins, 2001), ``lastfm-2k/`` (Last.fm; Cantador, Brusilovsky and Kuflik, 2011) and
``gowalla/`` (Cho, Myers and Leskovec, 2011, as Wang et al., 2019, split it).
"""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

TRUE_RANK, DECAY = 100, 0.5  # true factor k has the strength k ** -DECAY, so that a high rank pays
SIZES = {
    "tiny": ((400, 200), 12_000),
    "1M": ((6_000, 3_700), 1_000_000),
    "10M": ((70_000, 10_000), 10_000_000),
}


class Data(NamedTuple):
    """``train`` and ``test`` are rows, columns and values. The ids count from 0."""

    name: str
    shape: tuple[int, int]
    train: tuple[np.ndarray, np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray, np.ndarray]

    def rmse(self, predict):
        """On the test entries, with predictions clipped to the range of the training values."""
        values = self.train[2]
        predicted = np.nan_to_num(predict(*self.test[:2]), nan=values.mean()).clip(values.min(), values.max())
        return float(np.sqrt(np.mean(np.square(predicted - self.test[2], dtype=float))))


def generated_file(out, kind, size):
    """``kind`` is "ratings" or "interactions". They are made once, and kept beside what is tuned on them."""
    from r2rils_dist._store import synth

    path = out / "kept" / f"{kind}-{size}.npz"
    if not path.exists():
        train, test = getattr(synth, kind)(*SIZES[size], TRUE_RANK, decay=DECAY)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *train, *test)
    return path


def generated(out, kind, size):
    with np.load(generated_file(out, kind, size)) as file:
        arrays = tuple(file.values())
    return Data(f"{kind}-{size}", SIZES[size][0], arrays[:3], arrays[3:])


def add_data_argument(parser):
    parser.add_argument("--data", type=Path, help="the folder of public sets; those cases need it")


def movielens(folder, cold=False):
    """A tenth of the ratings are for the test; with ``cold``, all those of a fifth of the films."""
    ratings, films = pd.read_csv(folder / "ml-latest-small" / "ratings.csv"), _films(folder)
    rows, cols = pd.factorize(ratings.userId, sort=True)[0], films.index.get_indexer(ratings.iloc[:, 1])
    held = _drawn(len(films), 0.2)[cols] if cold else _drawn(len(ratings), 0.1)
    name = "ml-latest-small" + "-cold" * cold
    return _split(name, (rows.max() + 1, len(films)), (rows, cols, ratings.rating.to_numpy()), held)


def genres(folder):
    """Such as ``Comedy|Drama``, for each column of ``movielens``."""
    return _films(folder)[["genres"]].reset_index(drop=True)


def jester(folder):
    table = pd.read_csv(folder / "jester-data-1.zip", header=None).to_numpy()[:, 1:]
    rows, cols = np.nonzero(table != 99)
    return _split("jester", table.shape, (rows, cols, table[rows, cols]), _drawn(len(rows), 0.1))


def lastfm(folder):
    plays = pd.read_csv(folder / "lastfm-2k" / "user_artists.dat", sep="\t")
    rows, cols = (pd.factorize(ids, sort=True)[0] for ids in (plays.userID, plays.artistID))
    entries = rows, cols, plays.weight.to_numpy(float)
    return _split("lastfm", (rows.max() + 1, cols.max() + 1), entries, _drawn(len(rows), 0.1))


def gowalla_files(folder):
    return folder / "gowalla" / "train.txt.gz", folder / "gowalla" / "test.txt.gz"


def gowalla(folder):
    def entries(path):
        with gzip.open(path, "rt") as file:
            lines = [np.array(line.split(), np.int32) for line in file]
        cols = np.concatenate([line[1:] for line in lines])
        rows = np.repeat([line[0] for line in lines], [len(line) - 1 for line in lines])
        return rows, cols, np.ones(len(cols), np.float32)

    train, test = map(entries, gowalla_files(folder))
    return Data("gowalla", (int(train[0].max()) + 1, int(train[1].max()) + 1), train, test)


def _films(folder):
    return pd.read_csv(folder / "ml-latest-small" / "movies.csv", index_col=0)


def _drawn(count, share):
    return np.random.RandomState(0).random_sample(count) < share


def _split(name, shape, entries, held):
    train, test = (tuple(array[side] for array in entries) for side in (~held, held))
    return Data(name, (int(shape[0]), int(shape[1])), train, test)
