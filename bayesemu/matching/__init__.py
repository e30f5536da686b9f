"""History matching: implausibility, waves, and the search for the NROY space."""
