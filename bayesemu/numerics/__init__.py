"""Pure JAX and NumPy: kernels, trends and Gaussian algebra. Knows no labels or files."""
