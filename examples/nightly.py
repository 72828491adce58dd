"""A nightly job: ingest the ratings so far, start from the last model, evaluate, and write recommendations.

    python examples/nightly.py 'ratings/*.csv' work/ [--scheduler tcp://...]

`work/` keeps the store, the model and recommendations.parquet from night to night. Each is replaced in one
step, so a job that is killed leaves yesterday's in place, and the same command picks up its checkpoint.
The exit status is 1 if the new model fails the check, and 75 if the fit should be run again.
"""

import argparse
import logging
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path

from distributed import Client

import r2rils_dist as rd

log = logging.getLogger("nightly")


def run(ratings, work, rank, max_rmse, time_limit):
    # Someone who rates a film again has changed their mind; files are read in the order of their names.
    store = rd.ingest(ratings, work / "ratings.zarr", duplicates="last", overwrite=True)
    train, test = store.split(work / "train.zarr", work / "test.zarr", test_share=0.02, overwrite=True)

    # An earlier model also lends its ridge, so only the first night has to search for one.
    warm = (work / "model" / "zarr.json").exists()
    init = rd.load_model(work / "model") if warm else "svd"
    checkpoint = work / f"checkpoint-{store.n_entries}"  # a checkpoint belongs to one night's data
    trial = rd.complete(train, rank, init=init, checkpoint=checkpoint, time_limit=time_limit)
    if trial.report.stop_reason.resumable:
        return 75
    for done in work.glob("checkpoint-*"):
        shutil.rmtree(done)

    rmse = trial.evaluate(test).rmse
    log.info("%s start: %d passes, test RMSE %.4f", "Warm" if warm else "Cold", trial.report.passes, rmse)
    if rmse > max_rmse:
        log.error("That is above %g, so the earlier model and recommendations stay.", max_rmse)
        return 1

    # A few more passes take in the test entries too, so that nobody is offered what they have rated.
    model = rd.complete(store, rank, init=trial)
    model.save(work / "model", overwrite=True)
    written = model.write_recommendations(work / "recommendations.parquet", k=10, overwrite=True)
    log.info("Wrote %d recommendations for %d users", written.count, model.shape[0])
    return 0


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ratings", help="a file, a folder or a glob with all the ratings so far")
    parser.add_argument("work", type=Path, help="the job's own folder, which the workers must see too")
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument(
        "--max-rmse", type=float, default=float("inf"), help="publish no model worse than this"
    )
    parser.add_argument("--time-limit", type=float, help="seconds after which the fit stops, to be resumed")
    parser.add_argument(
        "--scheduler", help="the address of a Dask scheduler; default: this machine's threads"
    )
    args = parser.parse_args(argv)
    with Client(args.scheduler) if args.scheduler else nullcontext():
        return run(args.ratings, args.work, args.rank, args.max_rmse, args.time_limit)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s %(message)s")
    sys.exit(main())
