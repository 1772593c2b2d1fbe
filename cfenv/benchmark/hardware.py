"""The machines that a result was scored on."""

import os
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path


def hardware() -> dict[str, str]:
    """This machine's processor and numerical libraries."""
    processor = platform.processor() or platform.machine()
    if Path("/proc/cpuinfo").is_file():
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        processor = next(models, processor)
    return {
        "processor": processor,
        "cores": str(os.cpu_count()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "numba")},
    }


def merged(machines: Sequence[dict[str, str]]) -> dict[str, str]:
    """One description of several machines, which lists the values in which they differ."""
    return {key: "; ".join(sorted({each[key] for each in machines})) for key in machines[0]}


def same_arithmetic(first: dict[str, str], second: dict[str, str]) -> bool:
    """Whether two machines round alike, as far as their descriptions tell."""
    return first | {"cores": ""} == second | {"cores": ""}
