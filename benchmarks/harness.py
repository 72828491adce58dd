"""What the benchmarks share: their arguments, a clock, a watch on memory, and their tables and plots."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

MIB = 2**20
ITERATIONS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32)  # the limits under which a fit is timed


def parser_for(description, tunes=False):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tiny", action="store_true", help="a size that only shows that it runs")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="where results go")
    if tunes:
        parser.add_argument("--tune", action="store_true", help="only tune, on one thread, for a later run")
        parser.add_argument("--no-tuning", action="store_true", help="take the best settings tried so far")
    return parser


def threads():
    """As many as a fit of ours uses."""
    from r2rils_dist._runtime.machine import local_threads

    return local_threads()


def complete(data, rank, **options):
    """Without a bar, and without the warning of a fit that is cut short."""
    import r2rils_dist as rd

    with warnings.catch_warnings(action="ignore"):
        return rd.complete(data, rank, progress=False, **options)


def run_cases(args, name, cases):
    """A table for each case that was asked for. A case is a function that yields its rows."""
    return [
        row
        for case in args.cases
        for row in write_table(args.out, f"{name}-{case}", [*map(_told, cases[case](args))])
    ]


def _told(row):
    print(json.dumps(row), flush=True)  # a long case shows its rows as they come
    return row


def timed(function, *args, clock=time.perf_counter, **options):
    began = clock()
    result = function(*args, **options)
    return clock() - began, result


@contextmanager
def peak_memory(pid):
    """Yields a dictionary that fills with the peak resident bytes of a process and of each descendant."""
    peaks, done, parent = {}, threading.Event(), psutil.Process(pid)

    def watch():
        while not done.wait(0.2):
            with suppress(psutil.Error, OSError):
                for process in (parent, *parent.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def _peak(process):
    """Linux keeps the high-water mark itself, so no spike falls between two looks."""
    if not psutil.LINUX:
        return process.memory_info().rss
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def import_path(checkout):
    """A checkout has the package at its top, or in ``src``."""
    for root in checkout / "src", checkout:
        if (root / "r2rils_dist").is_dir():
            return str(root.resolve())
    raise SystemExit(f"{checkout} holds no package r2rils_dist. Give the top folder of a checkout.")


def fit_command(store, *flags, client_mib=None, checkout=None):
    """``r2rils fit`` in a process of its own: the model, saved beside the store, and the peaks in MiB.

    ``checkout`` is that of another version, whose command runs in place of this one's.
    """
    import r2rils_dist as rd

    out, env = Path(store.path).with_name("model"), dict(os.environ)
    env |= {"SLURM_MEM_PER_NODE": str(client_mib)} if client_mib else {}  # the plan heeds it
    env |= {} if checkout is None else {"PYTHONPATH": import_path(checkout)}
    command = [sys.executable, "-P", "-m", "r2rils_dist", "fit", store.path, f"--out={out}", *flags]
    shutil.rmtree(out, ignore_errors=True)
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, env=env) as process,
        peak_memory(process.pid) as peaks,
    ):
        if process.wait():
            raise SystemExit(f"The fit with {' '.join(flags)} failed.")
    client = peaks.pop(process.pid, 0)
    worker = max(peaks.values(), default=0)
    return rd.load_model(out), {"client MiB": client // MIB, "worker MiB": worker // MIB}


def write_table(out, name, rows):
    """Print the rows, and keep them as Markdown and as JSON."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(key, "")) for key in columns] for row in rows)]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text)
    (out / f"{name}.json").write_text(json.dumps(rows, indent=1))
    print(text, flush=True)
    return rows


def _cell(value):
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def plot_race(out, name, title, curves, log_error=False):
    """``curves`` maps each solver to its points (seconds, test error)."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    for label, points in curves.items():
        ax.plot(*zip(*points, strict=True), marker="o", markersize=4, label=label)
    ax.set(
        title=title,
        xlabel="seconds",
        ylabel="test error",
        xscale="log",
        yscale="log" if log_error else "linear",
    )
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.3)
    ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=110)
