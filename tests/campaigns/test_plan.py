import re

import pytest

from testbed import InputError
from testbed.sweep.cluster import Where
from testbed.sweep.plan import Request, make_plan


@pytest.fixture(autouse=True)
def _away_from_config_yaml(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ("sim.noise_dbm=-60,-50 dBm", (-60, -50)),
        ("sim.noise_dbm=[-60, -50]", (-60, -50)),
        ("sim.noise_dbm=-40:-65:-10", (-40, -50, -60)),
        ("sim.rician_k=0.1:0.3:0.1", (0.1, 0.2, 0.3)),
        ("radio.frequency_hz=2.4 GHz:2.44 GHz:20 MHz", (2.4e9, 2.42e9, 2.44e9)),
        ("canceller.polynomial_order=1:5:2", (1, 3, 5)),
        ("canceller.taps=auto,4", ("auto", 4)),
        ("sync.phase=true,false", (True, False)),
        ("design.methods=[pdd,direct],unaware", (["pdd", "direct"], ["unaware"])),
    ],
)
def test_ways_to_write_values(axis, values):
    assert make_plan(Request(vary=[axis])).vary[0].values == values


def test_config_file_and_flags_combine(tmp_path):
    (tmp_path / "config.yaml").write_text("seed: 3\ntrials: 9\nsim: {gain_sd_db: -70, rician_k: 1}")
    (tmp_path / "day").mkdir()
    file = tmp_path / "day/sweep.yaml"
    file.write_text(
        "trials: 7\nmodel_only: true\nsim: {rician_k: 2}\nvary:\n"
        "  sim.kappa_r_db, sim.beta_r_db: -50:-40:10\n  sim.channels: [a.npz]\n  sim.noise_dbm: [-1]\n"
    )
    plan = make_plan(Request(file, changes={"seed": 4}, vary=["sim.noise_dbm=-60,-70"]))
    sims = [point.settings.sim for point in plan.points()]
    assert (plan.trials, plan.model_only, plan.settings["seed"]) == (7, True, 4)
    assert [(sim.kappa_r_db, sim.beta_r_db, sim.noise_dbm) for sim in sims] == [
        (-50, -50, -60),
        (-50, -50, -70),
        (-40, -40, -60),
        (-40, -40, -70),
    ]
    assert {(sim.gain_sd_db, sim.rician_k, sim.channels) for sim in sims} == {
        (-70, 2, tmp_path / "day/a.npz")
    }


@pytest.mark.parametrize(
    ("vary", "more", "message"),
    [
        (["sim.noise_dbm"], {}, "write KEY=VALUES"),
        (["sim.noise_dbm="], {}, "and its values"),
        (["sim.nois_dbm=-50"], {}, "did you mean sim.noise_dbm"),
        (["sim.noise_dbm=-50,loud"], {}, "'loud' is not a number"),
        (["sim.noise_dbm=-60:-40"], {}, "START:STOP:STEP"),
        (["sim.noise_dbm=-60:-40:-5"], {}, "do not lead"),
        (["sim.noise_dbm=-60:-40:0"], {}, "do not lead"),
        (["sim.noise_dbm=-60:-40:1e-9"], {}, "longer steps"),
        (["seed=1:200:1", "sim.rician_k=1:200:1"], {}, "40,000 points"),
        (["sim.noise_dbm=-50,-50 dBm"], {}, "listed twice"),
        (["seed=1,2", "seed=3"], {}, "second time"),
        (["seed=1,2"], {"changes": {"seed": 5}}, "second time"),
        (["sim={rician_k: 1}"], {}, "a group"),
        (["trials=1,2"], {}, "all points share it"),
        (["waveform.frame_symbols=1024,2048"], {"model_only": True}, "does not depend on it"),
        (["sim.noise_dbm=-50,-60"], {"changes": {"backend": "pluto"}}, "no effect on radios"),
        ([], {"model_only": True, "changes": {"backend": "pluto"}}, "--backend sim"),
    ],
)
def test_a_wrong_grid_is_refused_with_its_cause(vary, more, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_plan(Request(vary=vary, **more))


@pytest.mark.parametrize(
    "where", [(-1, None), (2, "tcp://127.0.0.1:1"), (None, "127.0.0.1"), (None, "http://127.0.0.1:1")]
)
def test_a_wrong_place_to_work_is_refused(where):
    with pytest.raises(InputError):
        Where(*where)
