"""`testbed emulate`"""

import json
import logging
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli.common import Config, Json, Overrides, Seed, print_json
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.backend.emulate import EmulatedLab

log = logging.getLogger(__name__)

HEADER = "# Written by `testbed emulate`, and valid while that runs.\n"
STATUS_EVERY_S = 0.1


def command(
    program: Annotated[
        list[str] | None,
        typer.Argument(metavar="[-- COMMAND...]", help="Run this against the emulators, and then end them."),
    ] = None,
    config: Config = None,
    backend: Annotated[
        str | None,
        typer.Option("--backend", metavar="pluto|soapy", help="Emulate Plutos (the default) or B210s."),
    ] = None,
    stacks: Annotated[
        list[str] | None,
        typer.Option(
            "--stack",
            metavar="uhd|plutosdr",
            help="Use the real SoapyUHD and UHD, or the real SoapyPlutoSDR. May be repeated.",
        ),
    ] = None,
    free_clock: Annotated[
        bool,
        typer.Option("--free-clock", help="Keep real time, so that a slow host underflows or overflows."),
    ] = False,
    antennas: Annotated[
        int | None,
        typer.Option("--antennas", metavar="1|2", help="Of every device. Default: the lab's, or 2."),
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault",
            metavar="NODE:FAULT[:AFTER[:TIMES]]",
            help="Inject a fault. With relay:timeout:20:2, the relay's radio times out on two calls, after 20 that "
            "work. Default: once, at once. May be repeated.",
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="The settings file to write for `testbed run`.")
    ] = Path("emulated.yaml"),
    as_json: Json = False,
) -> None:
    """Serve emulated radios on loopback, for the real drivers.

    It writes your settings with the models' addresses to --out, runs the command with FDAF_CONFIG naming that file,
    and exits with the command's status. Without a command it serves until Ctrl-C. An amplifier after each transmitter
    brings a lab's gains to the simulator's level.

    The `sim` settings go to this command, and not to the run; sim.fault is refused. The seed draws the channels once,
    so all trials see the same ones. emulated.status.json shows what each device emits, and counts events such as
    `tx_underflow` and `gain_raised_on_air`. Both files are removed at the end.
    """
    if program and as_json:
        raise InputError(
            "--json: standard output belongs to the command after --; give --json to that command"
        )
    if stacks:
        from testbed.backend.isolated import leave_network

        if not program:
            raise InputError(
                "--stack runs in a network of its own, which no other terminal can reach; name the command to"
                " run there, as in `-- testbed run`, or `-- bash` for a shell"
            )
        leave_network(stacks)
    from testbed.backend.emulate import emulated_lab
    from testbed.files.outputs import begins_with, check_output
    from testbed.settings.load import FILE_VARIABLE, load_settings

    changes = [*(overrides or ()), *([] if antennas is None else [f"sim.antennas={antennas}"])]
    settings = load_settings(config, changes, backend=backend, seed=seed)
    check_output(out, "--out", "emulate", is_ours=begins_with(HEADER.encode()))
    check_output(_status_file(out), "--out", "emulate", is_ours=begins_with(b'{"source": {"silent": '))
    with emulated_lab(settings, stacks or (), free_clock=free_clock) as lab:
        lab.inject(faults or ())
        with _published(lab, out) as refresh:
            if program:
                raise typer.Exit(
                    _run(program, {**lab.environment, FILE_VARIABLE: str(out.resolve())}, refresh)
                )
            if as_json:
                print_json({"config": out, "status": _status_file(out), "uris": lab.bench.uris})
            for name, uri in lab.bench.uris.items():
                log.info("%s: %s", name, uri)
            log.info("In another terminal: testbed run --config %s", shlex.quote(str(out)))
            while True:
                refresh()


def _status_file(out: Path) -> Path:
    return out.with_suffix(".status.json")


def _in_words(status: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {'silent' if state['silent'] else 'emitting ' + ' and '.join(state['emitting'])}"
        for name, state in status.items()
    )


@contextmanager
def _published(lab: "EmulatedLab", out: Path) -> Iterator[Callable[[], None]]:
    """Keep the settings and the status in files. Yield a function that waits a moment, and renews the status."""
    import yaml

    from testbed.files.atomic import write_atomic

    content = (HEADER + yaml.safe_dump(lab.tree, sort_keys=False)).encode()
    status = lab.bench.status()

    def refresh() -> None:
        nonlocal status
        time.sleep(STATUS_EVERY_S)
        if status != (status := lab.bench.status()):
            write_atomic(_status_file(out), json.dumps(status).encode())

    try:
        write_atomic(_status_file(out), json.dumps(status).encode())
        write_atomic(out, content)
        yield refresh
    finally:
        log.info("At the end: %s", _in_words(lab.bench.status()))
        # Its ports may soon be another program's.
        if out.is_file() and out.read_bytes() == content:
            out.unlink()
        _status_file(out).unlink(missing_ok=True)


def _run(program: list[str], variables: Mapping[str, str], refresh: Callable[[], None]) -> int:
    """Return the command's exit status. The emulators outlast it, so that it can mute them when it is stopped."""
    try:
        process = subprocess.Popen(program, env={**os.environ, **variables})
    except OSError as error:
        raise InputError(f"cannot run {program[0]}: {error.strerror}") from None

    def pass_on(number: int, _: object) -> None:
        if number != signal.SIGINT or not _in_foreground():  # a terminal sends Ctrl-C to both
            process.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, pass_on)
    with process:
        while process.poll() is None:
            refresh()
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


def _in_foreground() -> bool:
    try:
        with Path("/dev/tty").open("rb") as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
