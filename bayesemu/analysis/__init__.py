"""What emulators say about a simulator: comparison, matching, calibration and sensitivity."""
