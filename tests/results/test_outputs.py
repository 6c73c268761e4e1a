"""Every command replaces the files that it has written, and no others."""

import io
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat, savemat

from tests.support import ROOT, cli

PROBLEM = "run/trials/0000-pdd.npz"
DESIGN = ("design", "problem.npz", "--method=pdd")
CASES = {
    "mine.mat": ("export", "run", "--out=mine.mat"),
    "run/results.mat": ("export", "run"),
    "mine.nc": ("export", "run", "--out=mine.nc"),
    "mine.html": ("report", "run", "--out=mine.html"),
    PROBLEM: (*DESIGN, f"--out={PROBLEM}"),
    "trace.npz": (*DESIGN, "--cold", "--trace=trace.npz"),
    "mine.pdf": ("plot", "run", "--out=mine"),
    "mine.png": ("analyze", "tx.npy", "rx.npy", "--plot=mine.png"),
    "mine.status.json": ("emulate", "--out=mine.yaml", "--", "true"),
}


@pytest.fixture
def home(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-1/run", tmp_path / "run")
    shutil.copy(tmp_path / PROBLEM, tmp_path / "problem.npz")
    sent, noise = np.random.default_rng(0).normal(size=(2, 8000)).view(complex)
    np.save(tmp_path / "tx.npy", sent)
    np.save(tmp_path / "rx.npy", sent + 0.01 * noise)
    return tmp_path


def users_own(path):
    if path.suffix == ".mat":
        savemat(path, {"H_sr": np.eye(2), "results": 1})
    elif path.suffix in (".pdf", ".png"):
        Figure().savefig(path)
    elif path.suffix == ".npz" and not path.exists():
        np.savez(path, F=1, G=1, C=1)
    elif not path.exists():
        path.write_text("mine")
    return path.read_bytes()


@pytest.mark.parametrize("name", CASES)
def test_a_command_replaces_only_its_own_files(home, name):
    content = users_own(home / name)
    before = sorted(home.rglob("*"))
    done = cli(*CASES[name], cwd=home)
    assert (done.returncode, (home / name).read_bytes(), sorted(home.rglob("*"))) == (2, content, before)
    assert f"{name} is not from `testbed {CASES[name][0]}`" in done.stderr
    (home / name).unlink()
    assert [cli(*CASES[name], cwd=home).returncode for _ in range(2)] == [0, 0]


def test_an_export_is_the_users_once_they_have_added_to_it(home):
    shutil.copy(ROOT / "tests/fixtures/format-1-153c95a/results.mat", home / "run")
    assert cli("export", "run", cwd=home).returncode == 0
    savemat(more := io.BytesIO(), {"notes": "absorber"})
    with (home / "run/results.mat").open("ab") as file:  # as MATLAB's save -append does
        file.write(more.getvalue()[128:])
    assert cli("export", "run", cwd=home).returncode == 2
    assert {"notes", "results"} <= loadmat(home / "run/results.mat").keys()
