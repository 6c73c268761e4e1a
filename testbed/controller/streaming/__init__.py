"""The transport in which the radios never stop. `transport.py` is the place to start reading."""
