import os
from contextlib import ExitStack

import pytest

from sim_backend.emulators import bench
from testbed.radios.soapy import library as soapy_library
from testbed.radios.soapy import opening as soapy_opening

# No installed SoapySDR module may load, for it would search for devices.
os.environ["SOAPY_SDR_ROOT"] = "/nonexistent"
os.environ.pop("SOAPY_SDR_PLUGIN_PATH", None)


@pytest.fixture(autouse=True)
def _module_cache(pytestconfig, monkeypatch):
    """Keep the emulators' compiled parts in pytest's cache, for all workers and later runs, and not in the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(pytestconfig.cache.mkdir("compiled")))


@pytest.fixture(autouse=True)
def _own_serials(monkeypatch):
    """A host's programs may not share a serial, and the workers are on one host."""
    serial_of, worker = bench.serial_of, os.environ.get("PYTEST_XDIST_WORKER", "")[2:]
    monkeypatch.setattr(bench, "serial_of", lambda name: serial_of(name) + worker)


@pytest.fixture
def brief_listening(monkeypatch):
    """In a quiet room the doctor learns nothing from listening for longer, and each sample has to be made."""
    monkeypatch.setattr("testbed.doctor.band.LISTEN_S", 0.02)


@pytest.fixture(params=["python", "ctypes"])
def binding(request, monkeypatch):
    """Every test that reaches SoapySDR runs on both ways to it; `rig.need` insists."""
    monkeypatch.setenv(soapy_library.BINDING_VARIABLE, request.param)
    monkeypatch.setattr(soapy_opening, "_plutosdr_uri", None)  # each test closes its Pluto
    forget = soapy_library.load.cache_clear
    forget()
    yield request.param
    forget()


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """A test's cases for radios that do not use SoapySDR run once. Those off its usual binding are long."""

    def parameters(item):
        return item.callspec.params if hasattr(item, "callspec") else {}

    def repeats(item):
        given = parameters(item)
        driver = given["lineup"].driver if "lineup" in given else given.get("backend")
        radio = str(given.get("model") or driver).partition(":")[0]
        return given.get("binding") == "ctypes" and radio in ("sim", "pluto", "pluto-2r2t")

    items[:] = [item for item in items if not repeats(item)]
    for item in items:
        usual = item.get_closest_marker("usual_binding")
        if usual and usual.args[0] != parameters(item).get("binding", usual.args[0]):
            item.add_marker(pytest.mark.long)


@pytest.fixture
def make_rig():
    from tests.radios.rig import Rig

    with ExitStack() as stack:
        yield lambda *arguments, **world: stack.enter_context(Rig(*arguments, **world))


@pytest.fixture
def make_lab(tmp_path):
    from tests.radios.lab import Lab

    with ExitStack() as stack:
        yield lambda *overrides, **stacks: stack.enter_context(Lab(tmp_path, *overrides, **stacks))
