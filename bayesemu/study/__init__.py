"""The loop of designing runs, running them and fitting them."""
