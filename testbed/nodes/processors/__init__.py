"""What each role does to a frame, with no I/O, thread or clock. `base.py` is the place to start reading."""
