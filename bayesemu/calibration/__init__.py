"""Bayesian calibration: the simulator, plus the emulator's error, a discrepancy and noise."""
