"""Which model to fit. This is the one layer that may tell models apart."""
