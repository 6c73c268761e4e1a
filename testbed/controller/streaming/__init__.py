"""A trial while the nodes stream. `trial.py` is the place to start reading."""
