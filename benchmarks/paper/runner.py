"""Run jobs, and keep each one's row as soon as it is measured."""

import csv
import io
import math
import signal
import time
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pyomo_stepcvx import ModelError


def run(jobs, output, workers=1, minutes=math.inf):
    """Run the jobs that have no row in the folder `output` yet, and return how many were run.

    After `minutes`, no further repeat of a table is begun. Each table's first one always is.
    """
    Path(output).mkdir(parents=True, exist_ok=True)
    done = set()
    for experiment in {job.experiment for job in jobs}:
        own = [job for job in jobs if job.experiment == experiment]
        done |= {(experiment, key) for key in _finished(Path(output, f"{experiment}.csv"), own)}
    left = [job for job in jobs if (job.experiment, job.labels["job"]) not in done]
    deadline, begun = time.monotonic() + 60 * minutes, []

    def in_time():
        for job in left:
            starts_a_batch = not begun or job.batch != begun[-1].batch
            if starts_a_batch and job.arguments["repeat"] and time.monotonic() > deadline:
                return
            begun.append(job)
            yield job

    # The solvers absorb Ctrl-C and return what they have, which must not become a row.
    interrupts = []

    def interrupt(*_):
        interrupts.append(True)
        raise KeyboardInterrupt

    handler = signal.signal(signal.SIGINT, interrupt)
    try:
        parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
        with tqdm(total=len(jobs), initial=len(jobs) - len(left), unit="job", smoothing=0) as bar:
            for job, figures in parallel(map(delayed(_measure), in_time())):
                if interrupts:
                    raise KeyboardInterrupt
                _append(Path(output, f"{job.experiment}.csv"), {**job.labels, **figures})
                bar.set_description(job.batch, refresh=False)
                bar.update()
    finally:
        signal.signal(signal.SIGINT, handler)
    return len(begun)


def read(output, experiment):
    """The rows of whole batches, and the number of others. Only those make balanced tables."""
    text = _whole_lines(Path(output, f"{experiment}.csv"))
    if not text:
        return pd.DataFrame(), 0
    rows = pd.read_csv(io.BytesIO(text)).drop_duplicates("job")
    whole = rows.groupby("batch")["job"].transform("size") == rows["batch_size"]
    return rows[whole], int((~whole).sum())


def _measure(job):
    # What the warnings would say (a time limit, a dropped row) is expected, and breaks the bar.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return job, job.measure(**job.arguments)


def _whole_lines(path):
    """Without the end of a row that an interruption cut short."""
    text = path.read_bytes() if path.exists() else b""
    return text[: text.rfind(b"\n") + 1]


def _finished(path, jobs):
    if not path.exists():
        return set()
    text = _whole_lines(path)
    rows = list(csv.DictReader(io.StringIO(text.decode())))
    batches, planned = {job.batch for job in jobs}, {job.labels["job"] for job in jobs}
    if any(row.get("batch") in batches and row["job"] not in planned for row in rows):
        raise ModelError(f"{path} holds results of other settings. Choose another --output.")
    with path.open("r+b") as file:
        file.truncate(len(text))
    return {row["job"] for row in rows}


def _append(path, row):
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)
