from bayesemu.zoo.custom.model import Custom

__all__ = ["Custom"]
