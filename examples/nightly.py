"""A nightly job: add a day to the history, test on the latest entries, refit, and write tomorrow's lists.

    python examples/nightly.py today.csv work/ [--since 2024-01-01] [--scheduler tcp://...]

The file is a log of users, items and times, and is not needed again. The top 10s go to
`work/recommendations.parquet`. Each output is replaced in one step, so a job that is killed leaves
yesterday's in place, and the same command picks up its checkpoints. The exit status is 1 if the new model
fails its test, and 75 if the job should be run again.
"""

import argparse
import hashlib
import logging
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path

from distributed import Client

import r2rils_dist as rd

log = logging.getLogger("nightly")


def exists(folder):
    return (folder / "zarr.json").exists()


def add_day(day, work, time, since):
    """The history with this day in it once, however often the job is run, and a name for the day."""
    with day.open("rb") as file:
        name = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    history, receipt = work / "history.zarr", work / "added" / name
    if not receipt.exists():
        sources = [history, day] if exists(history) else day
        rd.ingest(sources, history, feedback="implicit", time=time, since=since, overwrite=True)
        receipt.parent.mkdir(exist_ok=True)
        receipt.touch()
    return rd.open_store(history), name


def run(args):
    work = args.work
    history, day = add_day(args.day, work, args.time, args.since)
    train, test = history.split(work / "train.zarr", work / "test.zarr", by="time", overwrite=True)

    def fit(name, store, first_start):
        # Yesterday's model also lends its settings, so only the first night has to search for them.
        init = rd.load_model(work / name) if exists(work / name) else first_start
        options = {"checkpoint": work / "checkpoints" / f"{name}-{day}", "time_limit": args.time_limit}
        model = rd.complete(store, args.rank, feedback="implicit", init=init, **options)
        log.info("Fitted the %s in %d passes", name, model.report.passes)
        return model

    # The trial starts from yesterday's trial, since yesterday's model has seen most of today's test.
    trial = fit("trial", train, "svd")
    if trial.report.stop_reason.resumable:
        return 75
    ranking = trial.evaluate_ranking(test, k=10)
    log.info(
        "NDCG@10 on the latest entries: %.4f (popular now: %.4f)", ranking.ndcg, ranking.popular_now.ndcg
    )
    if ranking.ndcg < max(args.min_ndcg, ranking.popular.ndcg):
        log.error("That is not good enough, so yesterday's model and lists stay.")
        return 1

    model = fit("model", history, trial)
    if model.report.stop_reason.resumable:
        return 75
    shutil.rmtree(work / "checkpoints")  # they belong to the starts that are now replaced
    trial.save(work / "trial", overwrite=True)
    model.save(work / "model", overwrite=True)
    written = model.write_recommendations(work / "recommendations.parquet", k=10, overwrite=True)
    log.info("Wrote %d recommendations for %d users", written.count, model.shape[0])
    return 0


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("day", type=Path, help="a file with the interactions since the last run")
    parser.add_argument("work", type=Path, help="the job's own folder, which the workers must see too")
    parser.add_argument("--time", default="time", help="the column of the times")
    parser.add_argument("--since", help="forget the entries before this date")
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--min-ndcg", type=float, default=0, help="publish no model worse than this")
    parser.add_argument("--time-limit", type=float, help="seconds after which a fit stops, to be resumed")
    parser.add_argument("--scheduler", help="a Dask scheduler's address; default: this machine's threads")
    args = parser.parse_args(argv)
    with Client(args.scheduler) if args.scheduler else nullcontext():
        return run(args)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s %(message)s")
    sys.exit(main())
