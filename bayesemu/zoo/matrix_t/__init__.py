from bayesemu.zoo.matrix_t.model import MatrixT

__all__ = ["MatrixT"]
