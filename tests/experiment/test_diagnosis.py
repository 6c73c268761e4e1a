import pytest

from sim_backend.faults import FAULTS
from testbed.controller.diagnosis import _weigh, without_a_change
from testbed.records.trial import Diagnosis, Figures, Result
from tests.lab import SMALL, results


@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "none"])
def test_an_injected_fault_is_named(fault):
    causes = [
        result.diagnosis.cause for result in results(3, *SMALL, f"sim.fault={fault}") if not result.inside
    ]
    assert len(causes) >= 2
    assert set(causes) == {fault}


def test_the_diagnosis_can_be_turned_off():
    (result,) = results(1, *SMALL, "sim.fault=interferer", "measurement.diagnose=false")
    assert (result.inside, result.diagnosis) == (False, None)


@pytest.mark.parametrize(
    ("weights", "cause", "evidence"),
    [
        (
            {"drift": [1.0], "interferer": [0.55]},
            "unexplained",
            "does not decide between drift and interferer",
        ),
        ({"drift": [0.55], "interferer": [0.6, 0.4]}, "unexplained", "between interferer and drift"),
        ({"drift": [0.45], "interferer": [0.4, 0.6]}, "interferer", "0.6"),
        ({"drift": [0.09]}, "unexplained", "nothing has changed"),
        ({"drift": [0.11]}, "drift", "0.11"),
        ({}, "unexplained", "nothing has changed"),
    ],
)
def test_a_cause_is_named_only_if_it_is_material_and_leads_the_next_twofold(weights, cause, evidence):
    suspects = [(weight, Diagnosis(name, str(weight))) for name, own in weights.items() for weight in own]
    found = _weigh(suspects, least=0.1)
    assert found.cause == cause
    assert evidence in found.evidence


@pytest.mark.parametrize(
    ("mse", "high", "cause"),
    [
        (1.15, 1.1, "chance"),
        (0.87, 1.1, "chance"),
        (1.2, 1.1, None),
        (0.8, 1.1, None),
        (2.0, None, "loop_gain"),
    ],
)
def test_a_result_is_chance_up_to_the_stated_false_alarm_rate(mse, high, cause):
    # The interval's ends are 1.96 standard deviations out, and one in 1,000 lies beyond 3.29.
    found = without_a_change(Result("pdd", low=1 / 1.1, high=high, measured=Figures(mse, (mse,), 0, (), ())))
    assert (found and found.cause) == cause
