"""Predictive distributions, and the transforms, limits and mixtures that compose on them."""
