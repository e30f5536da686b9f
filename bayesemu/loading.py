"""Open whatever was saved."""

from typing import Any

import bayesemu.zoo  # noqa: F401  (registers the models that files name)
from bayesemu.emulator import storage
from bayesemu.errors import InputError
from bayesemu.io.archive import damaged, read_tree
from bayesemu.io.files import PathLike
from bayesemu.matching import match as matching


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
    tree, _ = read_tree(path, storage.FORMAT_VERSION)
    if "waves" not in tree:
        return storage.opened(path, tree, model)
    try:
        return matching.opened(path, tree, constraint)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
