"""Labelled runs, checked once, and the files that they come from."""
