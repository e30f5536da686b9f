"""Labelled runs in memory, checked once."""
