"""The clauses of a constraint that hold only by chance: those on outputs or on uncertain inputs."""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bayesemu.design.conditions import Condition
from bayesemu.design.response import Response, cell_of, draws_of, output_names
from bayesemu.emulator.emulator import Emulator, predictive_of
from bayesemu.errors import InputError, check_choice
from bayesemu.numerics.gaussian import square_root, unit_diagonal

FARTHEST = 1e6  # In sds of the runs' margins.
COUPLING_POINTS = 4
COUPLING_DRAWS = 512


class ChanceConstraint:
    """A constraint on outputs. It holds if its worst clause's standardised margin is at most 0."""

    def __init__(
        self, emulator: Emulator, clauses: Mapping[Condition, set[str]], draws: int | None
    ) -> None:
        self._whole = predictive_of(emulator)
        runs = self._whole.runs
        self.text = " and ".join(clause.text for clause in clauses)
        self._inputs = runs.inputs
        outputs = dict(zip(output_names(emulator), runs.layout.by_output().values(), strict=True))
        self.responses: dict[str, Response] = {}
        for name in sorted(set().union(*clauses.values()) - {*runs.inputs.names}):
            check_choice("input or output in the constraint", name, [*runs.inputs.names, *outputs])
            if outputs[name].size > 1:
                raise InputError(
                    f"The constraint names {name}, of which each run has {outputs[name].size:,} "
                    "values. Fit the one that matters as an output, such as their greatest."
                )
            self.responses[name] = Response(emulator, cell_of(runs.layout, {"output": name}), draws)
        self.size = 2 * len(self.responses)  # The normal scores that one draw needs.
        observed = {name: runs.y[:, each.cell] for name, each in self.responses.items()}
        self._scales = {}
        for clause, names in clauses.items():
            margins = np.ma.masked_invalid(clause.margin(self._columns(runs.x) | observed))
            if not margins.count() and names & {*observed}:
                raise InputError(
                    f"An output meets {clause.text!r} exactly or not at all. Use <, <=, > or >=."
                )
            self._scales[clause] = float(np.ma.filled(margins.std(), 0)) or 1.0

    @cached_property
    def _root(self) -> np.ndarray:
        """Return a root of the correlation between the outputs' errors, pooled over some points."""
        if len(cells := [each.cell for each in self.responses.values()]) < 2:
            return np.eye(len(cells))
        generator = np.random.default_rng(0)
        x = generator.permuted(self._whole.runs.x, axis=0)[:COUPLING_POINTS]
        drawn = self._whole.joint(x, True).sample(COUPLING_DRAWS, generator)[..., cells]
        scores = ((drawn - drawn.mean(axis=0)) / (drawn.std(axis=0) + 1e-300)).reshape(
            -1, len(cells)
        )
        return square_root(unit_diagonal(scores.T @ scores + np.eye(len(cells))))

    def _columns(self, x: np.ndarray) -> dict[str, Any]:
        columns = dict(zip(self._inputs.names, np.moveaxis(x, -1, 0), strict=True))
        for name, levels in self._inputs.levels.items():
            columns[name] = np.array(levels)[columns[name].astype(int)]
        return columns

    def margins(self, x: np.ndarray, outputs: Mapping[str, np.ndarray]) -> np.ndarray:
        values = self._columns(x) | dict(outputs)
        worst = reduce(np.maximum, (one.margin(values) / sd for one, sd in self._scales.items()))
        return np.asarray(np.nan_to_num(worst, nan=FARTHEST).clip(-FARTHEST, FARTHEST))

    def drawn(
        self, x: np.ndarray, normal: np.ndarray, noise: bool, limits: bool = True
    ) -> np.ndarray:
        """Return joint draws (designs, nodes, draws) of the margin at x (designs, nodes, inputs).

        `normal` has the draws' scores (nodes or 1, draws, `size`). Without `noise` the draws only
        guide a search, so the outputs err apart.
        """
        errors, picks = np.split(normal, 2, axis=-1)
        errors = errors @ self._root.T if noise else errors
        flat, outputs = x.reshape(-1, x.shape[2]), {}
        for at, (name, response) in enumerate(self.responses.items()):
            parts = response.predictor(noise)(flat).parts()
            parts = parts if limits else [part._replace(limits=None) for part in parts]
            outputs[name] = draws_of(parts, x.shape[1], errors[..., at], picks[..., at])
        shape = *x.shape[:2], normal.shape[1]
        return np.broadcast_to(self.margins(x[:, :, None], outputs), shape)
