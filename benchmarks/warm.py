"""Imported once by the server from which ``kills.py`` forks its processes, so that each starts at once."""

import gc
import importlib
import tempfile
import warnings

import dask

import r2rils_dist as rd
from r2rils_dist._store.synth import synth

for name in ("_cli.fit", "_engine.resident.rows", "_runtime.plugin"):
    importlib.import_module(f"r2rils_dist.{name}")
# One thread, since threads do not survive a fork.
with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=1), warnings.catch_warnings():
    warnings.simplefilter("ignore")
    store = synth(f"{folder}/store", kind="ratings", shape=(200, 60), entries=4000, rank=3)
    rd.complete(store, 3, max_iter=2, progress=False)
gc.freeze()
