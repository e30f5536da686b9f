from bayesemu.zoo.multivator.model import Multivator

__all__ = ["Multivator"]
