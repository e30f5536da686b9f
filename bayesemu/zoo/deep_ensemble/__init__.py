"""`DeepEnsemble`, which is in `model.py`, and its parts."""
