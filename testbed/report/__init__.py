"""report.html: one page for a run or a sweep, with no script and nothing to fetch."""

from pathlib import Path

from testbed.errors import InputError


def write_report(folder: Path, *, trial: int | None = None, out: Path | None = None) -> Path:
    """Write the page of a run or a sweep, finished or not, and return its path.

    trial: the one to show in detail; by default the first that was measured. out: if not folder/report.html.
    """
    from testbed.files.atomic import write_atomic
    from testbed.records import spare

    if spare.exists(folder / "run.json"):
        from testbed.report.run_page import run_page

        page = run_page(folder, trial)
    elif spare.exists(folder / "sweep.json"):
        from testbed.report.sweep_page import sweep_page

        if trial is not None:
            raise InputError(
                "--trial is for a run; give the folder of one of the sweep's points, under points/"
            )
        page = sweep_page(folder)
    else:
        raise InputError(f"{folder} holds no run.json or sweep.json; give the folder of a run or a sweep")
    out = out or folder / "report.html"
    write_atomic(out, page.encode(errors="replace"))
    return out
