"""A fresh process that holds one contender and times it on request."""

import multiprocessing
import pickle
import statistics
import sys
import time
import traceback
import warnings
from contextlib import suppress

import numpy as np

from benchmarks import machine

# Idle BLAS and OpenMP threads spin after a call, and would take a core from the next contender.
PAUSE = 0.15


class WorkerError(Exception):
    """The contender raised, died or ran out of time."""


def _time(run, args, calls):
    """The median time of `calls` calls in a row, and the last answer in NumPy."""
    wait = sys.modules["jax"].block_until_ready if "jax" in sys.modules else lambda answer: answer
    times = []
    for _ in range(calls):
        start = time.perf_counter()
        answer = wait(run(*args))
        times.append(time.perf_counter() - start)
    return statistics.median(times), {name: np.asarray(value) for name, value in answer.items()}


def _serve(pipe, prepare, data_path):
    # Peers warn when a loose rung stops them early. The check is what judges an answer.
    warnings.simplefilter("ignore")
    try:
        with open(data_path, "rb") as file:
            data = pickle.load(file)
        run = prepare(data)
        pipe.send({"resting_mb": machine.peak_memory()})
        while request := pipe.recv():
            seconds, answer = _time(run, *request)
            memory = {"peak_mb": machine.peak_memory(), "device_mb": machine.peak_device_memory()}
            pipe.send({"seconds": seconds, "answer": answer, **memory})
    except Exception as error:
        # Tables quote the last line, and JAX ends its tracebacks with a note of its own.
        summary = f"{type(error).__name__}: {error}".splitlines()[0]
        pipe.send({"error": traceback.format_exc() + summary})


def save(data, path):
    """Write data for workers to load, so that generating it is no part of their peak memory."""
    with open(path, "wb") as file:
        pickle.dump(data, file, protocol=5)


class Worker:
    """Runs `prepare(data)` in a new process, then the function it returns once for each `call`."""

    def __init__(self, prepare, data_path, timeout):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, prepare, data_path), daemon=True
        )
        self._timeout = timeout
        self._process.start()
        theirs.close()
        self.resting_mb = self._receive()["resting_mb"]

    def call(self, *args, calls=1):
        """Time the contender. The reply has `seconds`, `answer`, `peak_mb` and `device_mb`."""
        time.sleep(PAUSE)
        with suppress(BrokenPipeError):  # A dead process is reported when its reply is read.
            self._pipe.send((args, calls))
        return self._receive()

    def close(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _receive(self):
        try:
            ready = self._pipe.poll(self._timeout)
            reply = self._pipe.recv() if ready else {"error": f"no answer in {self._timeout:g} s"}
        except (EOFError, ConnectionError):
            reply = {"error": "the process died"}
        if "error" in reply:
            self.close()
            raise WorkerError(reply["error"].strip())
        return reply
