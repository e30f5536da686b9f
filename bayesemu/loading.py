"""Open whatever was saved."""

import math
from typing import Any

import bayesemu.zoo  # noqa: F401  (registers the models that files name)
from bayesemu.emulator import storage, user_code
from bayesemu.emulator.description import MODELS, Description, model_to_tree
from bayesemu.errors import InputError, listing
from bayesemu.io.archive import damaged, read_tree
from bayesemu.io.files import PathLike
from bayesemu.matching.match import opened
from bayesemu.migrations import upgrade_emulator, upgrade_match

LIKELIHOOD_ROUNDING = 0.01  # Machines differ this much over a nearly singular matrix.


def load(path: PathLike, *, model: Any = None, constraint: Any = None) -> Any:
    """Open an `Emulator` or a `Match` that its `save` wrote. No code is run from the file.

    Args:
        path: The saved file.
        model: Needed only if it was fitted with code of your own: the function or the subclass,
            or the whole model that was fitted. It is checked against the saved likelihood.
        constraint: Needed only for a match whose constraint was a function.

    Returns:
        The emulator or the match, as it was saved.

    Examples:
        >>> emulator.save("warming.nc")
        >>> be.load("warming.nc").predict(X_new)
    """
    tree, version = read_tree(path, storage.FORMAT_VERSION)
    if "waves" not in tree:
        return _emulator(path, tree, version, model)
    try:
        return opened(path, upgrade_match(tree, version), constraint)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None


def _emulator(path: PathLike, tree: dict[str, Any], version: int, given: Any) -> Any:
    """Make the emulator from what a saved file holds, and any code that the user has given."""
    if isinstance(tree.get("model"), str) and tree["model"] not in MODELS:
        raise InputError(
            f"{path} holds a {tree.get('model')!r} model, which this bayesemu lacks. It was "
            f"written by version {tree.get('written_by')}: upgrade bayesemu to open it."
        )
    saved = {key: tree.get(key) for key in storage.CODE_KEYS}
    if not (marks := user_code.pieces_of_code(saved)):
        try:
            return storage.from_tree(upgrade_emulator(tree, version))
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from None
    names = [mark["name"] for mark in marks]
    tree |= user_code.with_code(saved, _needed_code(path, names, given))
    wrong = f"The model that was given is not the one that {path} was fitted with, {listing(names)}"
    try:
        emulator = storage.from_tree(upgrade_emulator(tree, version))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{wrong}: {error}") from error
    found = emulator.log_likelihood
    expected = tree["log_likelihood"]
    if expected is not None and not math.isclose(
        found, expected, rel_tol=1e-7, abs_tol=LIKELIHOOD_ROUNDING
    ):
        raise InputError(
            f"{wrong}: the runs' log likelihood is {found:.6g}, and was {expected:.6g}. Give the "
            "same code, or fit again."
        )
    return emulator


def _needed_code(path: PathLike, names: list[str], given: Any) -> list[Any]:
    holding = model_to_tree(given) if isinstance(given, Description) else [given]
    found = user_code.pieces_of_code(holding)
    if len(found) != len(names):
        has_name = len(names) == 1 and names[0].isidentifier()
        example = names[0] if has_name else "the_model_that_was_fitted"
        raise InputError(
            f"{path} was fitted with code of your own, {listing(names)}, and a file holds no code. "
            f"Open it from Python, with be.load(path, model={example})."
        )
    return found
