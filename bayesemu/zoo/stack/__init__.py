from bayesemu.zoo.stack.model import Stack

__all__ = ["Stack"]
