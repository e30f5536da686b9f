"""NUTS, with chains in threads that start near the mode and learn one geometry together.

The geometry starts from the curvature at the mode, and is refined from all chains' draws between
stages of the warm-up. It is an argument of the compiled loop, as are the data and the number of
steps.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from bayesemu.compilation.programs import compiled, compiled_plainly, on_device
from bayesemu.inference.geometry import Reparameterisation, at_mode, refine
from bayesemu.inference.optimise import LocalMinimum, evaluator
from bayesemu.inference.target import Target
from bayesemu.numerics.keys import as_key, key_words
from bayesemu.numerics.records import Array
from bayesemu.runtime import in_threads, stop_if_cancelled

BLOCK = 50  # The most steps between two returns to Python, for the progress bar and Ctrl-C.
USUAL_LEAPFROGS = 4  # In a step, as a guide to how to compile.
LEAPFROG_WORK = 1000  # Its own cost, in entries of a kernel matrix.
MOST_TREE_DEPTH = 9
WARMUP_SHARES = (0.15, 0.25, 0.35, 0.25)  # The last stage tunes only the step size.
RIVAL_GAP = 3.0  # Modes within this much log density of the best each get chains.

_start_averaging, _average = dual_averaging()


@dataclass(frozen=True)
class SamplerTrace:
    positions: np.ndarray  # (chain, draw, size)
    statistics: dict[str, np.ndarray]  # (chain, draw), under ArviZ's names


class _State(NamedTuple):
    """A chain's state. Within a stage, the first three are those before reparameterising."""

    position: Array
    potential: Array
    gradient: Array
    key: Array
    log_step: Array
    averaging: Any


class _Tuning(NamedTuple):
    bend: Reparameterisation
    root: Array
    inverse_root: Array
    acceptance: Array
    adapt: Array


def _step(target: Target, tuning: _Tuning, state: _State) -> tuple[_State, dict[str, Array]]:
    def potential(whitened: Array) -> Array:
        position, slopes = tuning.bend(tuning.root @ whitened)
        return target.potential(position) - jnp.log(slopes).sum()

    initialise, transition = hmc(potential)
    white = tuning.inverse_root @ state.position
    whitened = ParamInfo(white, state.potential, state.gradient @ tuning.root)
    # Building NumPyro's state afresh is free: the compiler drops all that is not used.
    before = initialise(
        whitened,
        num_warmup=0,
        step_size=jnp.exp(state.log_step),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=MOST_TREE_DEPTH,
    )
    after = transition(before._replace(rng_key=as_key(state.key)))
    averaging = _average(tuning.acceptance - after.accept_prob, state.averaging)
    moved = _State(
        position=tuning.root @ after.z,
        potential=after.potential_energy,
        gradient=after.z_grad @ tuning.inverse_root,
        key=jax.random.key_data(after.rng_key),
        log_step=jnp.where(tuning.adapt, averaging[0], state.log_step),
        averaging=averaging,
    )
    return moved, {
        "position": moved.position,
        "gradient": moved.gradient,
        "lp": -moved.potential,
        "energy": after.energy,
        "diverging": after.diverging,
        "acceptance_rate": after.accept_prob,
        "n_steps": after.num_steps,
        "step_size": jnp.exp(state.log_step),
    }


@compiled
def _block(
    target: Target, tuning: _Tuning, state: _State, steps: Array
) -> tuple[_State, dict[str, Array]]:
    size = state.position.size
    empty = {name: jnp.zeros(BLOCK) for name in ("lp", "energy", "acceptance_rate", "step_size")}
    empty |= {name: jnp.zeros((BLOCK, size)) for name in ("position", "gradient")}
    empty |= {"diverging": jnp.zeros(BLOCK, bool), "n_steps": jnp.zeros(BLOCK, int)}

    def advance(index: Array, carried: tuple[_State, Any]) -> tuple[_State, Any]:
        moved, row = _step(target, tuning, carried[0])
        return moved, {name: rows.at[index].set(row[name]) for name, rows in carried[1].items()}

    return jax.lax.fori_loop(0, steps, advance, (state, empty))


def _run(
    block: Callable[..., Any],
    tuning: _Tuning,
    state: _State,
    steps: int,
    advance: Callable[[int], None],
) -> tuple[_State, dict[str, np.ndarray]]:
    """One chain, in blocks of about a quarter of a second. Their sizes change no draw."""
    straight, gradient, slopes = tuning.bend.straighten(state.position, state.gradient)
    potential = np.asarray(state.potential - np.log(slopes).sum())
    state = state._replace(position=straight, potential=potential, gradient=gradient)
    blocks = []
    size = 1
    while steps:
        stop_if_cancelled()
        size = min(size, steps)
        began = time.perf_counter()
        state, rows = jax.device_get(block(tuning, state, np.array(size)))
        blocks.append({name: values[:size] for name, values in rows.items()})
        advance(size)
        steps -= size
        size = int(np.clip(0.25 * size / (time.perf_counter() - began + 1e-9), 1, BLOCK))
    rows = {name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]}
    position, gradient, slopes = tuning.bend.restore(rows["position"], rows["gradient"])
    lp = rows["lp"] - np.log(slopes).sum(axis=1)
    last = state._replace(position=position[-1], potential=np.array(-lp[-1]), gradient=gradient[-1])
    return last, rows | {"position": position, "gradient": gradient, "lp": lp}


def _start(
    target: Target, mode: LocalMinimum, root: np.ndarray, generator: np.random.Generator
) -> _State:
    """A draw from the normal approximation, pulled in until the density there is sound."""
    offset = root @ generator.standard_normal(len(root))
    for shrink in (1.0, 0.5, 0.1, 0.0):
        position = mode.position + shrink * offset
        _, potential, gradient = evaluator(target)(position)
        if potential < mode.potential + 10 + 2 * len(root):
            break
    key = key_words(generator)
    return _State(position, np.array(potential), gradient, key, np.zeros(()), None)


def sample(
    target: Target,
    modes: Sequence[LocalMinimum],
    generator: np.random.Generator,
    *,
    chains: int,
    warmup: int,
    draws: int,
    acceptance: float,
    advance: Callable[[int], None],
    run_on: Callable[[SamplerTrace, int], bool] = lambda chains, rounds: False,
) -> SamplerTrace:
    """Draw from the target. `advance` is told of finished steps, from any thread.

    `run_on` sees the result after each round of `draws` steps, and may ask for another.
    """
    target = on_device(target)
    work = USUAL_LEAPFROGS * chains * (warmup + draws) * (target.work + LEAPFROG_WORK)
    block = partial(_block.for_work(work), target)
    geometry = at_mode(target, modes[0].position)
    rivals = [mode for mode in modes if mode.potential < modes[0].potential + RIVAL_GAP]
    optima_of_chains = itertools.islice(itertools.cycle(rivals), chains)
    states = [_start(target, each, geometry.root, generator) for each in optima_of_chains]
    log_step = np.array(np.log(0.5))

    def stage(steps: int, adapt: bool) -> dict[str, np.ndarray]:
        inverse_root = np.linalg.inv(geometry.root)
        tuning = _Tuning(*geometry, inverse_root, np.array(acceptance), np.array(adapt))
        averaging = jax.device_get(_fresh_averaging(log_step))
        begun = [state._replace(log_step=log_step, averaging=averaging) for state in states]
        results = in_threads(lambda state: _run(block, tuning, state, steps, advance), begun)
        states[:] = [state for state, _ in results]
        return {name: np.stack([rows[name] for _, rows in results]) for name in results[0][1]}

    ends = np.unique(np.round(warmup * np.cumsum((0, *WARMUP_SHARES))).astype(int))
    for steps, end in zip(np.diff(ends), ends[1:], strict=True):
        rows = stage(int(steps), adapt=True)
        log_step = np.array(np.mean([state.averaging[1] for state in states]))
        if end < warmup:
            positions, gradients = (np.concatenate(rows[name]) for name in ("position", "gradient"))
            geometry = refine(geometry, positions, gradients)

    rounds = [stage(draws, adapt=False)]
    while run_on(result := thin(rounds), len(rounds)):
        rounds.append(stage(draws, adapt=False))
    return result


def thin(rounds: Sequence[dict[str, np.ndarray]]) -> SamplerTrace:
    """Keep one round's worth of draws, evenly spaced. Each answers for those that it skips."""

    def windows(name: str) -> np.ndarray:
        joined = np.concatenate([each[name] for each in rounds], axis=1)
        return joined.reshape(len(joined), -1, len(rounds), *joined.shape[2:])

    rows = {name: windows(name)[:, :, -1] for name in rounds[0] if name != "gradient"}
    rows["diverging"] = np.asarray(windows("diverging").any(axis=2))
    rows["tree_depth"] = np.floor(np.log2(np.maximum(rows["n_steps"], 1))).astype(int) + 1
    return SamplerTrace(rows.pop("position"), rows)


@compiled_plainly
def _fresh_averaging(log_step: Array) -> Any:
    return _start_averaging(log_step)
