"""The best inputs, and the loop of designing runs, running them and fitting them."""
