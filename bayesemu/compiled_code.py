"""Keep compiled code from using up the process's memory maps.

Each new shape of data maps about a thousand small pieces of code, which JAX keeps. Linux allows
a process 65,530 maps by default, and the compiler then crashes it without a message.
"""

import math
import time
from pathlib import Path

import jax

MOST_SHARE = 0.75
# Counting takes milliseconds, and compiling maps a few hundred pieces in a second.
SECONDS_BETWEEN_COUNTS = 5.0

_last_count = -math.inf


def share_of_maps() -> float:
    """How much of its limit the process has used, or 0 on a system that states none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def make_room() -> None:
    """Near the limit, drop all compiled code. What is used again is compiled again."""
    global _last_count
    if time.monotonic() - _last_count >= SECONDS_BETWEEN_COUNTS:
        _last_count = time.monotonic()
        if share_of_maps() > MOST_SHARE:
            jax.clear_caches()
