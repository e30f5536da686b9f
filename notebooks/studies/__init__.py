"""Code that belongs to the notebooks' studies, and not to the package."""
