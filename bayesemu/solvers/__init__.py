"""How the covariance of the runs is factorised. Every model with one kernel can use any."""
