"""Imported once by the server that test processes are forked from, so that each need not load all this."""

import gc
import importlib
import pkgutil
import tempfile

import dask

import r2rils_dist as rd
import r2rils_dist._cli
import r2rils_dist._engine.resident.rows
import r2rils_dist._runtime.plugin
import tests.faults.conftest  # noqa: F401
from tests.cli.helpers import ratings
from tests.faults.jobs import fit

# One thread, since threads do not survive a fork.
with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=1):
    fit(rd.ingest(ratings(), f"{folder}/store", block_entries=1000), ridge="auto").save(f"{folder}/model")
    rd.load_model(f"{folder}/model")

for module in pkgutil.iter_modules(r2rils_dist._cli.__path__, "r2rils_dist._cli."):
    importlib.import_module(module.name)
gc.freeze()  # or each process would copy all these pages, by searching them for garbage
