from bayesemu.zoo.local_gp.model import LocalGP

__all__ = ["LocalGP"]
