"""What an iteration of the default fit costs the scheduler and the client, as the cluster grows.

The scheduler and each worker are processes of their own on loopback, and the rows stay on the workers. The
matrices have few entries, since neither cost depends on those. Figures are means over some iterations after
the first two, and the tasks are also given for the median iteration. "Idle" is what Dask's heartbeats take in
each second, whether or not anything runs. "Net" is without that, which is what counts where iterations are
slow only for want of cores.
"""

import asyncio
import logging
import multiprocessing
import tempfile
import time
from contextlib import ExitStack

import dask
import numpy as np
import scipy.sparse
from distributed import Client, Scheduler, Worker

import r2rils_dist as rd
from benchmarks.harness import complete, parser_for, write_table

WARM_UP = 2
CASES = {  # the shape, entries, blocks and rank
    "narrow": ((60_000, 3_000), 1_440_000, 256, 10),
    "wide": ((120_000, 100_000), 5_000_000, 64, 15),
    "tiny": ((2_000, 300), 40_000, 8, 3),
}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def serve(server, addresses, *args, **options):
    async def run():
        async with server(*args, **LOOPBACK, **options) as running:
            addresses.put(running.address)
            await running.finished()

    dask.config.set({"distributed.admin.low-level-log-length": 100_000 if server is Worker else 1000})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(run())


def start_cluster(stack, workers, threads, folder):
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(["benchmarks.warm"])
    addresses = forks.SimpleQueue()

    def start(server, *args, **options):
        process = forks.Process(target=serve, args=(server, addresses, *args), kwargs=options)
        process.start()
        stack.callback(process.kill)

    start(Scheduler, port=0, dashboard=False)
    address = addresses.get()
    for _ in range(workers):
        start(Worker, address, nthreads=threads, memory_limit="8GiB", local_directory=folder)
    client = stack.enter_context(Client(address, direct_to_workers=True))
    client.wait_for_workers(workers)
    return client


def task_times(dask_worker):
    """When its tasks ended, from the worker's own log: a task stream would cost the scheduler time."""
    log = dask_worker.state.stimulus_log
    return [event.handled for event in log if type(event).__name__ == "ExecuteSuccessEvent"]


def measure(store, rank, client, iterations, rest_seconds):
    readings, ends = [], []

    def clocks():
        return client.run_on_scheduler(time.process_time), time.process_time(), time.perf_counter()

    def look(step):
        if step.iteration in (WARM_UP, WARM_UP + iterations):
            readings.append((*clocks(), step.passes))
        ends.append(time.time())
        return len(readings) == 2

    with dask.config.set({"r2rils.rows": "workers", "r2rils.snapshot-interval": "1h"}):
        complete(store, rank, client=client, callback=look)
    scheduler, own, wall, passes = (np.subtract(*readings[::-1]) / iterations).tolist()
    starts = np.concatenate(list(client.run(task_times).values()))
    tasks = np.histogram(starts, ends[WARM_UP - 1 :])[0]
    before = clocks()
    time.sleep(rest_seconds)
    idle, idle_own, _ = (np.subtract(clocks(), before) / rest_seconds).tolist()
    return {
        "passes": passes,
        "tasks": float(tasks.mean()),
        "median tasks": float(np.median(tasks)),
        "scheduler ms": 1e3 * scheduler,
        "its idle ms a s": 1e3 * idle,
        "scheduler net ms": 1e3 * (scheduler - idle * wall),
        "client net ms": 1e3 * (own - idle_own * wall),
        "wall s": wall,
    }


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--case", choices=CASES, default="narrow")
    parser.add_argument("--workers", nargs="+", type=int, default=[2, 4, 8, 12, 16, 32])
    parser.add_argument("--threads", type=int, default=8)
    parser.add_argument("--iterations", type=int, default=6)
    args, table = parser.parse_args(argv), []
    shape, entries, blocks, rank = CASES["tiny" if args.tiny else args.case]
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array(shape, density=entries / np.prod(shape), rng=rng, format="coo")
    P, Q = (rng.standard_normal((side, rank)).astype(np.float32) for side in shape)
    X.data += np.einsum("ij,ij->i", P[X.row], Q[X.col])
    with tempfile.TemporaryDirectory() as folder:
        store = rd.ingest(X.tocsr(), f"{folder}/store", block_entries=-(-entries // blocks), client=False)
        for workers in args.workers[: 1 if args.tiny else None]:
            with ExitStack() as stack:
                client = start_cluster(stack, workers, args.threads, folder)
                figures = measure(store, rank, client, args.iterations, 0.1 if args.tiny else 4)
            table.append({"workers": workers, "threads": args.threads, "blocks": store.n_blocks} | figures)
            print(table[-1], flush=True)
    return write_table(args.out, "scheduler", table)


if __name__ == "__main__":
    main()
