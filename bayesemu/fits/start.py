"""Where a fit gets its parameters from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from bayesemu.data.runs import Runs
from bayesemu.fits.samples import Samples


class Reuse(Enum):
    """What a fit takes from the tree of an earlier posterior."""

    AS_SAVED = auto()  # Everything. The runs are the same.
    MORE_RUNS = auto()  # The parameters. The tree is of the first runs only.
    WARM_START = auto()  # What rules of thumb decided. The search starts at the parameters.


@dataclass(frozen=True)
class Start:
    """How a fit starts: afresh, from a saved tree, from a user's draws or from guesses."""

    tree: Any = None
    reuse: Reuse | None = None
    samples: Samples | None = None
    guesses: Sequence[Any] = ()  # For each member of a stack: where other outputs' searches ended.

    @property
    def keeps_parameters(self) -> bool:
        return self.reuse in (Reuse.AS_SAVED, Reuse.MORE_RUNS)

    @property
    def widening(self) -> float:
        """The recalibration of the error bars. It is valid only with the saved parameters."""
        return self.tree["widening"] if self.keeps_parameters else 1.0

    def within(self, key: str | int) -> "Start":
        """Return the start of an inner model, whose tree is under this key."""
        if self.tree is None:
            return self
        return replace(self, tree=self.tree[key]) if self.tree[key] else AFRESH

    def of_piece(self, at: int, piece: Runs) -> "Start":
        """A piece that could not be fitted has no tree, and is tried afresh."""
        return Start(samples=self.samples.of(piece)) if self.samples else self.within(at)


AFRESH = Start()


def saved(tree: Any) -> Start:
    return Start(tree, Reuse.AS_SAVED)
