"""Comparison of emulators, sensitivity analysis, and the propagation of uncertain inputs."""
