"""NUTS and L-BFGS for any NumPyro model that is a pytree. Knows no emulator."""
