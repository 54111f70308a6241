"""Running the parts' jobs on all cores."""

import logging
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed

import pandas as pd
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits


def quietly():
    logging.disable(logging.WARNING)
    threadpool_limits(1)


def run(jobs, processes, first=()):
    """Return each part's rows, in the order of its jobs, and the CPU seconds that they took.

    Each part's first job is started before any second one, as the first is usually the longest.
    The jobs in `first` come before all of them, and give no rows.
    """
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), quietly) as pool:
        pending = [*map(pool.submit, first)]
        order = sorted((n, part) for part, own in jobs.items() for n in range(len(own)))
        futures = {(part, n): pool.submit(_timed, jobs[part][n]) for n, part in order}
        pending += futures.values()
        console = Console(stderr=True)
        shown = {"console": console, "transient": True, "disable": not console.is_terminal}
        try:
            for job in track(as_completed(pending), "scoring", len(pending), **shown):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    done = {
        part: [futures[part, n].result() for n in range(len(own))] for part, own in jobs.items()
    }
    return {
        part: (pd.DataFrame([row for rows, _ in own for row in rows]), sum(cpu for _, cpu in own))
        for part, own in done.items()
    }


def _timed(job):
    started = time.process_time()
    return job(), time.process_time() - started
