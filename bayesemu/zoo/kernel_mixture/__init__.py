from bayesemu.zoo.kernel_mixture.model import KernelMixture

__all__ = ["KernelMixture"]
