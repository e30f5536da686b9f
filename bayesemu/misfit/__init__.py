"""How predictions are set against observations. Calibration and matching share these parts."""
