"""How the default fit's error, time and memory change from 700 runs to a million."""

from benchmarks.many_runs import measured
from benchmarks.measure import report

# The first two pairs lie across the move to LocalGP, and the move from a stack to one model.
SIZES = (700, 701, 2400, 2401, 10_000, 100_000, 1_000_000)


def main() -> None:
    rows = {size: measured(size) for size in SIZES}
    for before, after in ((700, 701), (2400, 2401), (10_000, 100_000)):
        for figure in ("interval_score", "seconds"):
            goal = "at most 12" if (after, figure) == (100_000, "seconds") else "about 1 or less"
            ratio = rows[after][figure] / rows[before][figure]
            report(f"{figure} at {after:,} runs over that at {before:,}", ratio, goal)
