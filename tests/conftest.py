import contextlib
import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from sim_backend.emulators.isolation import isolate
from tests.launcher import YOUNG_OBJECTS, without_report_pictures

# The tests can then reach nothing but loopback. Those of libraries that search for radios insist on it.
# A worker that may not make a namespace stays in its parent's, where USRPs open in turn with other workers'.
with contextlib.suppress(OSError):
    isolate()

gc.set_threshold(YOUNG_OBJECTS)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def blank_pictures(monkeypatch):
    """$FDAF_BLANK_PICTURES holds for the reports that this process writes, as it does for a command's."""
    from testbed.report import chart

    if os.environ.get("FDAF_BLANK_PICTURES"):
        monkeypatch.setattr(chart, "draw", without_report_pictures(chart.draw))


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if (cases := item.get_closest_marker("long_cases")) and item.callspec.id in cases.args:
            item.add_marker(pytest.mark.long)
