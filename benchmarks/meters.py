"""The time that work takes, and the memory of a process."""

import time
from pathlib import Path

import psutil


def timed(work):
    """Call `work`, and return the seconds that it took and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def peak_mb(pid):
    """Return a process's peak resident memory on Linux, and its present one elsewhere."""
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return psutil.Process(pid).memory_info().rss / 1e6
