"""The page of the tables' columns, and of a trial's record."""

from collections.abc import Iterator, Mapping

from scripts.reference.markdown import prose, table
from testbed.records import trial
from testbed.records.columns import BUDGET, RESULTS, SWEEPS, Column


def _columns(columns: Mapping[str, Column]) -> str:
    return table(
        ("Column", "Unit", "Meaning"), ((f"`{name}`", one.unit, one.meaning) for name, one in columns.items())
    )


def page() -> Iterator[str]:
    yield "# Columns"
    yield (
        "An empty cell is unknown. Text that a spreadsheet would run as a formula starts with an apostrophe. "
        "Capitals in a "
        "name stand for the words below. Further users have `d2`, `d3` and so on in place of `d`."
    )
    words = {
        "SIDE": "`predicted`, `measured`",
        "FIT": "`kappa_s`, `kappa_r`, `beta_r`, `beta_d`",
        "RX": "`r` for the relay, `d` for the destination",
        "LINK": "`sr`, `rr`, `sd`, `rd`",
        "N": "A user's number",
        "PART": "A part of the error budget",
        "MEAN": "`mse_SIDE`, `rate_SIDE`",
    }
    yield table(("Capitals", "Stand for"), words.items())
    yield from ("## results.csv", _columns(RESULTS), "## A sweep's tables")
    yield (
        "A sweep's results.csv has the columns above, or by the model alone those that need no measurement. Its "
        "summary.csv "
        "has the means of the MSE, the rate, the error budget, the bit error rate and the goodput. These come in "
        "addition:"
    )
    yield from (_columns(SWEEPS), "## The error budget")
    yield table(("Part", "Cause", "What lowers it"), ((f"`{key}`", *words) for key, words in BUDGET.items()))
    yield from ("## A trial's record", prose(trial.Trial.__doc__))
    for kind in (trial.Result, trial.Figures, trial.RadioState, trial.LinkResponse, trial.Ageing):
        yield from (f"### {kind.__name__}", prose(kind.__doc__))
