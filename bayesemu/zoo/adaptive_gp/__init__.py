from bayesemu.zoo.adaptive_gp.model import AdaptiveGP

__all__ = ["AdaptiveGP"]
