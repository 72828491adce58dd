"""A nightly job: ingest the ratings so far, start from the last models, check them, and publish them.

    python examples/nightly.py 'ratings/*.csv' work/ [--scheduler tcp://...]

It keeps two models. `work/model` predicts ratings, and `work/lists`, fitted to who has rated what, chooses
the top 10s in `work/recommendations.parquet`. Each is replaced in one step, so a job that is killed leaves
yesterday's in place, and the same command picks up its checkpoints. The exit status is 1 if a new model
fails its check, and 75 if the job should be run again.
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

FEEDBACK = {"model": "explicit", "lists": "implicit"}


def run(ratings, work, rank, max_rmse, time_limit):
    # Someone who rates a film again has changed their mind; files are read in the order of their names.
    store = rd.ingest(ratings, work / "ratings.zarr", duplicates="last", overwrite=True)
    train, test = store.split(work / "train.zarr", work / "test.zarr", test_share=0.02, overwrite=True)

    trials = {}
    for name, feedback in FEEDBACK.items():
        # An earlier model also lends its settings, so only the first night has to search for them.
        warm = (work / name / "zarr.json").exists()
        init = rd.load_model(work / name) if warm else "svd"
        checkpoint = work / f"checkpoint-{name}-{store.n_entries}"  # a checkpoint belongs to one night's data
        options = {"init": init, "checkpoint": checkpoint, "time_limit": time_limit}
        trials[name] = trial = rd.complete(train, rank, feedback=feedback, **options)
        if trial.report.stop_reason.resumable:
            return 75
        log.info("%s start of %s: %d passes", "Warm" if warm else "Cold", name, trial.report.passes)
    for done in work.glob("checkpoint-*"):
        shutil.rmtree(done)

    rmse, ranking = trials["model"].evaluate(test).rmse, trials["lists"].evaluate_ranking(test, k=10)
    log.info("Test RMSE %.4f, NDCG@10 %.4f (most popular: %.4f)", rmse, ranking.ndcg, ranking.popular.ndcg)
    if rmse > max_rmse or ranking.ndcg < ranking.popular.ndcg:
        log.error("That is not good enough, so the earlier models and recommendations stay.")
        return 1

    # A few more passes take in the test entries too, so that nobody is offered what they have rated.
    for name, feedback in FEEDBACK.items():
        rd.complete(store, rank, feedback=feedback, init=trials[name]).save(work / name, overwrite=True)
    lists = rd.load_model(work / "lists")
    written = lists.write_recommendations(work / "recommendations.parquet", k=10, overwrite=True)
    log.info("Wrote %d recommendations for %d users", written.count, lists.shape[0])
    return 0


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ratings", help="a file, a folder or a glob with all the ratings so far")
    parser.add_argument("work", type=Path, help="the job's own folder, which the workers must see too")
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument(
        "--max-rmse", type=float, default=float("inf"), help="publish no model worse than this"
    )
    parser.add_argument("--time-limit", type=float, help="seconds after which a fit stops, to be resumed")
    parser.add_argument(
        "--scheduler", help="the address of a Dask scheduler; default: this machine's threads"
    )
    args = parser.parse_args(argv)
    with Client(args.scheduler) if args.scheduler else nullcontext():
        return run(args.ratings, args.work, args.rank, args.max_rmse, args.time_limit)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s %(message)s")
    sys.exit(main())
