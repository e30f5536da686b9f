from bayesemu.zoo.field_pca.model import FieldPCA

__all__ = ["FieldPCA"]
