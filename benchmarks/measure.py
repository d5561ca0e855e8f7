"""Time, memory and tables. Memory is the process's resident peak, which needs Linux."""

import ctypes
import gc
import time
from pathlib import Path

import numpy as np

_STATUS = Path("/proc/self/status")


def reset_peak():
    if _STATUS.exists():
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # else freed memory hides new use
        Path("/proc/self/clear_refs").write_text("5")


def peak_megabytes():
    if not _STATUS.exists():
        return np.nan
    return int(_STATUS.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def extra_megabytes(run):
    """What `run` returns, and how far it raised the peak."""
    reset_peak()
    before = peak_megabytes()
    return run(), peak_megabytes() - before


def best_seconds(runs, budget=10.0):
    """The best time of each run. They take turns, so that noise meets them all alike."""
    best, start, rounds = np.full(len(runs), np.inf), time.perf_counter(), 0
    while rounds < 20 and time.perf_counter() - start < budget:
        for i, run in enumerate(runs):
            time.sleep(0.1 if best.min() > 0.001 else 0)  # idle BLAS threads spin for a while
            began = time.perf_counter()
            run()
            best[i] = min(best[i], time.perf_counter() - began)
        rounds += 1
    return best


def rounded(value, digits=3):
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
