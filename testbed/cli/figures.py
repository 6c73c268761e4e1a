"""`testbed figures`"""

from typing import Annotated

import typer

from testbed.cli import common
from testbed.cli.sweep import Scheduler, Workers
from testbed.errors import InputError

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
    seed: Annotated[int, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Seed of the draws.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: common.OutFolder = None,
    as_json: common.Json = False,
) -> None:
    """Repeat the paper's studies by the model alone, and save each plot as PNG, PDF and CSV."""
    from testbed.cli import display
    from testbed.files.codec import write_json
    from testbed.records.folder import make_folder
    from testbed.records.info import versions
    from testbed.records.lock import locked
    from testbed.report import study_plots
    from testbed.sweep import studies
    from testbed.sweep.cluster import Where, open_pool

    if quick and draws is not None:
        raise InputError("--quick sets the number of draws; leave it or --draws out")
    draws = (QUICK_DRAWS if quick else FULL_DRAWS) if draws is None else draws
    if not 2 <= draws <= MAX_DRAWS:
        raise InputError(f"--draws must be from 2, which error bars need, to {MAX_DRAWS:,}; not {draws}")
    names = list(studies.STUDIES if only is None else dict.fromkeys(name.strip() for name in only.split(",")))
    if unknown := [name for name in names if name not in studies.STUDIES]:
        raise InputError(
            f"--only: there is no study {unknown[0]!r}; choose from {', '.join(studies.STUDIES)}"
        )
    where = Where(workers, scheduler)
    if out is not None and out.is_dir() and any(out.iterdir()):
        raise InputError(f"{out} is not empty; choose another --out")

    jobs, results = studies.jobs(names, draws, seed), []
    with open_pool(where, len(jobs)) as pool, locked(folder := make_folder(out, "figures")):
        with display.progress(len(jobs)) as advance:
            # The results are small, so no worker need wait while a slow job is next in line.
            for number, samples in pool.results(jobs, ahead=256):
                results.append((number, samples))
                advance(f"{len(results)} of {len(jobs)}: draw {number} of {samples[-1].quantity}")
        files = study_plots.write_plots(folder, results)
        facts = {"model_only": True, "draws": draws, "seed": seed, "studies": names}
        write_json(folder / "figures.json", {"format": 1, **facts, "versions": versions()})
    if as_json:
        common.print_json({"folder": folder, **facts, "files": files})
    else:
        print(f"Saved {sum(path.suffix == '.png' for path in files)} plot(s) as PNG, PDF and CSV in {folder}")
