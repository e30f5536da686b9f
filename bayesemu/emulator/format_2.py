"""The rules of thumb that files of format 2 need on loading, under the names of `rules.py`.

Those files do not hold what the rules decided, as later ones do. So these must never change.
"""

MOST_NOISE_POINTS = 500
LOGGED_RATIO = 8.0
LOGGED_UNEVENNESS = 0.5
POOLED_LOG_SD = 1.0
MOST_EXACT = 700
RESERVED_SHARE = 0.2
MOST_RESERVED = 2000
MOST_INDUCING = 2048
INDUCING_VALUES = 2**25
BLOCK_PER_NEIGHBOUR = 2
BLOCK_GROWTH = 4
