import shutil

import pytest

from tests.support import ROOT


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The working folder, with the user's methods in it."""
    for source in ("tests/own/methods.py", "examples/own_method.py", "examples/own_method.m"):
        shutil.copy(ROOT / source, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
