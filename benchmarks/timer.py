"""CPU times of the same updates under several installs, taken in turns."""

import json
import os
import pickle
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

# It runs under any release, so it uses the public interface alone.
_WORKER = """
import json, pathlib, pickle, sys, time
import volfeed
cases = pickle.loads(pathlib.Path("cases").read_bytes())
for name in map(str.strip, sys.stdin):
    first, updates, config, chains, terms = cases[name]
    times = []
    def new(quotes):
        return volfeed.Calibrator(quotes.underlying.iloc[0], models=[], config=config)
    if first is not None:
        (calibrator := new(first)).update(first)
    for update in updates:
        if first is None and terms is None:
            calibrator = new(update)
        start = time.process_time()
        try:
            result = calibrator.update(update) if terms is None else volfeed.fit(update, **terms)
            if chains:
                start = time.process_time()
                result.chain
        except volfeed.FitError:
            pass
        times.append(time.process_time() - start)
    print(json.dumps(times), flush=True)
"""


def case(first, updates, config=None):
    """Describe a calibrator's updates. With no `first` book, each goes to a new calibrator."""
    return first, updates, config, False, None


def fits(books, market=None, chains=False):
    """Describe a case in which `volfeed.fit` takes each book, with no other model. With `chains`,
    the time is that of each result's chain of values and greeks."""
    return None, books, None, chains, {"models": [], "market": market}


@contextmanager
def timer(pythons, cases):
    """Give a function that runs a named case under each Python in turn, and returns the seconds
    that each took for each update."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        Path(folder, "cases").write_bytes(pickle.dumps(cases))
        workers = [
            stack.enter_context(subprocess.Popen([python, "-c", _WORKER], cwd=folder, **pipes))
            for python in pythons
        ]

        def turn(name):
            times = []
            for worker in workers:
                print(name, file=worker.stdin, flush=True)
                times.append(json.loads(worker.stdout.readline()))
            return times

        yield turn
