import contextlib
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import settings

from sim_backend.emulators.isolation import isolate

# The tests can then reach nothing but loopback. Those of libraries that search for radios insist on it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    with contextlib.suppress(OSError):
        isolate()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
