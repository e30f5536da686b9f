"""Bayesian emulators of expensive simulators.

The public interface is the names in `__init__.pyi`. Subpackages not listed there are internal.
"""

import lazy_loader

__version__ = "0.4.0"

# Each name is imported on first use, so that `bayesemu --help` need not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "sklearn"]  # `import *` must not need that extra.
