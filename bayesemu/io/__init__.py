"""Files: readers of runs and observations, the archive of saved results, and exports."""
