import json
from pathlib import Path

import numpy as np
import pandas as pd

from r2rils_dist._folders.arrays import seal


def random_entries(shape, count, seed=0):
    """Distinct pairs in random order, with every value different."""
    rng = np.random.default_rng(seed)
    rows, cols = np.divmod(rng.choice(shape[0] * shape[1], count, replace=False), shape[1])
    return rows, cols, rng.standard_normal(count)


def as_dict(rows, cols, values):
    return dict(
        zip(zip(np.asarray(rows).tolist(), np.asarray(cols).tolist(), strict=True), values, strict=True)
    )


def frame_of(store):
    """The entries in the user's ids, read from the blocks, whose promised form is checked on the way."""
    matrix, frames = store._matrix, []
    for load, start in zip(matrix.loaders, matrix.row_starts, strict=False):
        indptr, indices, values = load()[:3]
        rows = start + np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        assert (np.diff(rows * matrix.shape[1] + indices) > 0).all()
        ids = matrix.row_ids.to_numpy()[rows], matrix.col_ids.to_numpy()[indices]
        row, col = ids[::-1] if matrix.transposed else ids
        frames.append(pd.DataFrame({"row": row, "col": col, "value": values}))
    return pd.concat(frames, ignore_index=True)


def contents(store):
    frame = frame_of(store)
    return as_dict(frame["row"], frame["col"], frame["value"])


def fingerprint(store):
    return store._matrix.fingerprint


def generations(path):
    return sorted(entry.name for entry in Path(path).glob("g-*"))


def files_in(path):
    return {
        str(file.relative_to(path)): file.read_bytes() for file in Path(path).rglob("*") if file.is_file()
    }


def edit_mark(path, change):
    file = Path(path, "zarr.json")
    mark = json.loads(file.read_text())
    change(mark["attributes"]["r2rils"])
    file.write_text(json.dumps(mark))


def forge(path, change):
    """Let ``change(generation, manifest)`` edit a folder, and make all the checksums fit again."""
    (generation,) = Path(path).glob("g-*")
    metadata = json.loads((generation / "zarr.json").read_text())
    manifest = metadata["attributes"]["r2rils"]
    change(generation, manifest)
    for name, record in manifest["arrays"].items():
        record["files"] = {key: seal((generation / name / key).read_bytes()) for key in record["files"]}
    text = json.dumps(metadata).encode()
    (generation / "zarr.json").write_bytes(text)
    edit_mark(path, lambda mark: mark["generations"][0].update(manifest=seal(text)))
