"""Which processor this is, since code that is compiled for one may not run on another."""

import platform
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part", "cpu", "isa")


@cache
def processor() -> tuple[str, ...]:
    """The architecture, followed by what can be found out about the model and its instructions."""
    lines: list[str] = []
    with suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            lines = [subprocess.check_output(["sysctl", "machdep.cpu.brand_string"], text=True)]
        else:
            lines = Path("/proc/cpuinfo").read_text().splitlines()
            lines = [line for line in lines if line.split(":")[0].strip() in _PROCESSOR_FIELDS]
    return platform.machine(), *sorted(set(lines))
