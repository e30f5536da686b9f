"""Predictions scored against runs that they were not made from."""
