"""A model bound to runs: its parameters, its trend and its algebra."""
