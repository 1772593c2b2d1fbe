"""The time and the peak memory of work on files of many drops, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

COUNTS, LINKS = (10_000, 100_000), (16, 8)
_CONVERT = """
import cfenv
cfenv.save_networks(cfenv.load_networks("gains.npy", axes="BMK"), "saved.npz")
assert cfenv.load_networks("saved.npz")[-1]
"""
WORKS = {
    "convert": ["-c", _CONVERT],
    "solve": ["-m", "cfenv", "solve", "saved.npz", "--policy", "wmmse", "--out", "solved.mat"],
}


def measure(arguments: list[str], folder: str) -> str:
    """The processor time and the peak memory of one Python process."""
    command, quiet = [sys.executable, *arguments], subprocess.DEVNULL
    child = subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"error: {command} failed: run it by hand to see why")
    return f"{usage.ru_utime + usage.ru_stime:.1f} s and {usage.ru_maxrss / 1000:.0f} MB"


if __name__ == "__main__":
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            decibels = np.random.default_rng(0).normal(0, 12, (count, *LINKS))
            np.save(Path(folder, "gains.npy"), decibels)
            print(
                count, "drops", *(f"{n}: {measure(a, folder)}" for n, a in WORKS.items()), sep="; "
            )
            sizes = (f"{p.name} {p.stat().st_size / 1e6:.0f} MB" for p in Path(folder).iterdir())
            print(*sizes, sep="; ", flush=True)
