"""The hyperparameters of one process: a mode, Laplace's approximation, or chains."""
