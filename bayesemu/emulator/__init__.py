"""Models and the emulators that they make, with labels, checks and files."""
