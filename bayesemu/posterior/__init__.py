"""What a fit learned, and the predictions that follow from it, as plain arrays."""
