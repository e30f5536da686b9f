from bayesemu.zoo.series_gp.model import SeriesGP

__all__ = ["SeriesGP"]
