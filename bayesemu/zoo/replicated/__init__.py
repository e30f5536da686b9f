from bayesemu.zoo.replicated.model import Replicated

__all__ = ["Replicated"]
