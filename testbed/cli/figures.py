"""`testbed figures`"""

import contextlib
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fdaf.words import counted
from testbed.cli import common
from testbed.cli.sweep import Scheduler, Workers
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from testbed.sweep.cluster import Pool
    from testbed.sweep.study_journal import FiguresInfo, StudyJournal

log = logging.getLogger(__name__)
FULL_DRAWS, QUICK_DRAWS, MAX_DRAWS = 100, 12, 10_000


def command(
    quick: Annotated[bool, typer.Option("--quick", help=f"{QUICK_DRAWS} draws: about a minute.")] = False,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help=f"Channel draws. Default: {FULL_DRAWS}.")
    ] = None,
    only: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Some of: convergence, kappa, noise, training, antennas."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of the draws.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: common.OutFolder = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Go on with studies that stopped.")
    ] = None,
    as_json: common.Json = False,
    context: typer.Context = None,  # type: ignore[assignment]
) -> None:
    """Repeat the paper's studies by the model alone.

    The studies use the paper's setting and its formula for the channel error, and read no settings file.
    """
    from testbed.records.folder import make_folder
    from testbed.records.lock import locked
    from testbed.sweep import studies
    from testbed.sweep.cluster import Where, open_pool
    from testbed.sweep.study_journal import StudyJournal

    if not 0 <= seed < 2**63:
        raise InputError(f"--seed must be 0 or more, and under 2^63; not {seed}")
    if quick and draws is not None:
        raise InputError("--quick sets the number of draws; leave it or --draws out")
    names = None if only is None else list(dict.fromkeys(name.strip() for name in only.split(",")))
    info = _asked(
        resume,
        out,
        QUICK_DRAWS if quick else draws,
        seed if seed or common.was_given(context, "seed") else None,
        names,
    )
    where, jobs = Where(workers, scheduler), studies.jobs(info.studies, info.draws, info.seed)
    with open_pool(where, len(jobs)) as pool, locked(folder := resume or make_folder(out, "figures")):
        files = _finish(folder, StudyJournal(folder, info), jobs, pool)
    if as_json:
        facts = {key: getattr(info, key) for key in ("model_only", "draws", "seed", "studies")}
        common.print_json({"folder": folder, **facts, "files": files})
    else:
        print(
            f"Saved {counted(sum(path.suffix == '.png' for path in files), 'plot')} as PNG, PDF and CSV in {folder}"
        )


def _asked(
    resume: Path | None, out: Path | None, draws: int | None, seed: int | None, names: list[str] | None
) -> "FiguresInfo":
    """Return what is to be computed, or raise InputError."""
    from testbed.records.folder import check_unused
    from testbed.records.info import versions
    from testbed.settings.load import differences
    from testbed.sweep.studies import STUDIES
    from testbed.sweep.study_journal import FORMAT, FiguresInfo, read_figures_info

    if resume is None:
        if out is not None:
            check_unused(out)
        draws = FULL_DRAWS if draws is None else draws
        info = FiguresInfo(FORMAT, True, draws, seed or 0, names or list(STUDIES), versions())
    else:
        info = read_figures_info(resume)
        common.check_resumed_out(resume, out)
        for flag, given, stored in (
            ("--draws", draws, info.draws),
            ("--seed", seed, info.seed),
            ("--only", names, info.studies),
        ):
            if given not in (None, stored):
                raise InputError(f"{flag}: {resume} was begun with {stored}; leave it out, or start anew")
        for change in differences(info.versions, versions()):
            log.warning("%s, so the last digits may differ from those of an unbroken run", change)
    if not 2 <= info.draws <= MAX_DRAWS:
        raise InputError(f"--draws must be from 2, which error bars need, to {MAX_DRAWS:,}; not {info.draws}")
    if unknown := [name for name in info.studies if name not in STUDIES]:
        raise InputError(f"--only: there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    return info


def _finish(folder: Path, journal: "StudyJournal", jobs: list, pool: "Pool") -> list[Path]:
    from testbed.cli import display
    from testbed.report import study_plots

    left = [job for job in range(len(jobs)) if job not in journal.done]
    try:
        with display.progress(len(jobs), len(jobs) - len(left)) as advance:
            # The results are small, so no worker need wait while a slow job is next in line.
            for job, (number, samples) in zip(
                left, pool.results([jobs[job] for job in left], ahead=256), strict=True
            ):
                journal.add(job, (number, samples))
                advance(f"{len(journal.done)} of {len(jobs)}: draw {number} of {samples[-1].quantity}")
        files = study_plots.write_plots(folder, [journal.done[job] for job in range(len(jobs))])
    except BaseException as error:
        with contextlib.suppress(TestbedError):
            journal.set_status("aborted" if isinstance(error, KeyboardInterrupt) else "failed")
        log.info("go on with `testbed figures --resume %s`", shlex.quote(str(folder)))
        raise
    journal.set_status("complete")
    return files
