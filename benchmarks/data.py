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
LONG_TAIL = (500_000, 200_000), 7_600_000  # the shape and the training entries, at scale 1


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

    return _kept(out, f"{kind}-{size}", lambda: getattr(synth, kind)(*SIZES[size], TRUE_RANK, decay=DECAY))


def generated(out, kind, size):
    return _loaded(generated_file(out, kind, size), SIZES[size][0])


def long_tailed_file(out, kind, scale=1.0):
    """A catalogue's shape: both sides are large, and the median row has 7 entries.

    ``scale`` multiplies the rows, the columns and the entries alike, so the counts stay as they are.
    """
    from r2rils_dist._store import synth

    size = _long_tailed_shape(scale), round(LONG_TAIL[1] * scale)
    makers = {
        "ratings": lambda: _noisy_ratings(*size),
        "interactions": lambda: synth.interactions(*size, TRUE_RANK, decay=DECAY),
    }
    return _kept(out, f"long-tailed-{kind}-{scale:g}", makers[kind])


def long_tailed(out, kind, scale=1.0):
    return _loaded(long_tailed_file(out, kind, scale), _long_tailed_shape(scale))


def _long_tailed_shape(scale):
    return tuple(round(side * scale) for side in LONG_TAIL[0])


def _noisy_ratings(shape, entries):
    """Stars with log-normal counts and 10 true factors, under so much noise that only two or three show."""
    rng, (m, n), draws = np.random.default_rng(0), shape, round(entries / 0.94)

    def lines(count, skew):
        shares = rng.lognormal(0, skew, count)
        return np.repeat(np.arange(count), rng.multinomial(draws, shares / shares.sum()))

    cells = np.sort(lines(m, 1.2) * n + rng.permutation(lines(n, 1.6)))
    rows, cols = (ids.astype(np.int32) for ids in np.divmod(cells[np.diff(cells, prepend=-1) > 0], n))
    strengths = np.arange(1.0, 11) ** -DECAY
    values = rng.normal(3.5, 0.82, len(rows)) + rng.normal(0, 0.35, m)[rows] + rng.normal(0, 0.35, n)[cols]
    for strength in 0.6 * strengths / np.linalg.norm(strengths):
        values += rng.normal(0, strength, m)[rows] * rng.standard_normal(n)[cols]
    stars, held = values.round().clip(1, 5).astype(np.float32), rng.random(len(rows)) < 0.05
    return _split("", shape, (rows, cols, stars), held)[2:]


def _kept(out, name, make):
    path = out / "kept" / f"{name}.npz"
    if not path.exists():
        train, test = make()
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *train, *test)
    return path


def _loaded(path, shape):
    with np.load(path) as file:
        arrays = tuple(file.values())
    return Data(path.stem, shape, arrays[:3], arrays[3:])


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
