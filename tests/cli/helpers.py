import json
from typing import NamedTuple

import numpy as np
import pandas as pd


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def result(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def ratings(users=120, items=60, share=0.4, seed=0):
    """Noisy ratings of rank 2 with text ids for the users, shuffled."""
    rng = np.random.default_rng(seed)
    full = 3 + 0.7 * rng.normal(size=(users, 2)) @ rng.normal(size=(2, items))
    rows, cols = np.nonzero(rng.random(full.shape) < share)
    values = np.round(full[rows, cols] + 0.1 * rng.normal(size=len(rows)), 3)
    frame = pd.DataFrame({"user": [f"u{i}" for i in rows], "item": cols + 100, "rating": values})
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)
