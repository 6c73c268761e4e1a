"""One experiment of real processes on emulated radios, which meets fault after fault and must go on."""

import contextlib
import hashlib
import itertools
import json
import os
import random
import signal
import time
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import numpy as np
import psutil
import yaml

from sim_backend.emulators.frontend import UNPLUGGED_S
from testbed import load_run
from testbed.backend.emulate import emulated_lab
from testbed.settings import settings_from
from tests.faults.processes import ANY_PORT, ROLES, START_S, Processes
from tests.faults.proxy import Proxy
from tests.net.rig import TINY, until
from tests.support import start

LAB = TINY | {
    "sim.profile": "pluto",
    "sim.antennas": 1,
    "sim.noise_dbm": -55,
    "sim.gain_sd_db": -50,
    "sim.gain_rr_db": -15,
}
STREAM = {"measurement.mode": "stream", "radio.sample_rate_hz": 1e6, "waveform.frame_symbols": 2048}
RADIO_FAULTS = {"pluto": ("reboot", "unplug", "deaf", "wedge"), "soapy": ("unplug", "wedge")}
AT_READS = ("reboot", "wedge")
STALL_S = 1.5
LAPSED_S = 2.0  # by then every lease is over
LARGEST_GAP_DB = 6.0  # one short frame scatters by up to 3 dB; one of two designs would be 15 dB or more off


@dataclass(frozen=True)
class Lineup:
    """apart: each node is a `testbed node` of its own, and not a child of the controller."""

    driver: str
    mode: str
    command: str
    apart: bool

    def __str__(self):
        return f"{self.driver}-{self.mode}-{self.command}-{'apart' if self.apart else 'children'}"

    def faults(self):
        """Return each kind with its targets."""
        kinds = {kind: ROLES[kind in AT_READS :] for kind in RADIO_FAULTS[self.driver]}
        if self.driver == "soapy" and self.mode == "stream":  # its model wedges only in a capture
            del kinds["wedge"]
        kinds |= dict.fromkeys(("kill", "suspend"), (*ROLES, "controller"))
        kinds |= dict.fromkeys(
            ("damage", "unread output", *["stall"] * (self.command == "track")), ("controller",)
        )
        return kinds | ({"wrong reply": ROLES[1:]} if self.apart else {})


def draw_faults(lineup, count, seed):
    """Return tuples of faults, each a kind and a target: all in a random order, every fourth with a second."""
    rng, faults = random.Random(f"{seed} {lineup}"), []
    singles = [(kind, target) for kind, targets in lineup.faults().items() for target in targets]
    live = [
        (kind, target)
        for kind, target in singles
        if kind in ("kill", "suspend", *RADIO_FAULTS[lineup.driver])
    ]
    order = itertools.chain.from_iterable(rng.sample(singles, len(singles)) for _ in itertools.count())
    while sum(map(len, faults)) < count:
        first = next(order)
        second = [one for one in live if one[1] != first[1] and one[0] in ("kill", "suspend")]
        twice = first in live and len(faults) % 4 == 3
        faults.append((first, rng.choice(second)) if twice else (first,))
    return faults


class Night(Processes):
    """`suffer` raises AssertionError at a hang, a lost or changed trial, a mixed design or a fault without a name."""

    def __init__(self, folder, lineup, seed=0):
        super().__init__(folder, {})
        self.lineup, self.run, self._rng = lineup, folder / "run", random.Random(seed)
        self._seed = seed
        self._kept, self._lost, self._proxy = {}, set(), None

    def begin(self):
        lineup = self.lineup
        # No installed SoapySDR module may load, for it would search for devices.
        self.enter_context(patch.dict(os.environ, SOAPY_SDR_ROOT="/nonexistent", SOAPY_SDR_PLUGIN_PATH=""))
        changes = LAB | {
            "backend": lineup.driver,
            "seed": self._seed,
            "network.rejoin_s": START_S,
            "network.stall_s": STALL_S,
        }
        self.lab = self.enter_context(
            emulated_lab(settings_from({}, changes | (STREAM if lineup.mode == "stream" else {})))
        )
        self.callback(self._end_all)
        self.devices = self.lab.bench.devices
        (self.folder / "config.yaml").write_text(yaml.safe_dump(self.lab.tree))
        flags = ["--trials", 100_000] if lineup.command == "run" else []
        if lineup.apart:
            for name in ROLES:
                self.spawn(name, "node", name, "--bind", ANY_PORT)
            self._proxy = self.enter_context(
                Proxy({name: self.address(name) for name in ROLES}, lambda *_: [0])
            )
            flags += [
                f"--set=nodes.{name}.address={address}" for name, address in self._proxy.addresses.items()
            ]
        self.spawn("controller", lineup.command, "--out", "run", *flags)
        self._await_trial()

    def _family(self, name):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(self.running[name].pid).children(recursive=True)
        return []

    def _end_all(self):
        family = [
            process
            for name in self.running
            if self.running[name].poll() is None
            for process in self._family(name)
        ]
        for name in list(self.running):
            self.kill(name)
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def _process(self, name):
        if name == "controller" or self.lineup.apart:
            return psutil.Process(self.running[name].pid)
        return next(
            one
            for one in self._family("controller")
            if one.cmdline()[-3:-1] == ["testbed.backend.child", name]
        )

    def _records(self):
        return {path.name for path in self.run.glob("trials/*.json")}

    def _await_trial(self):
        """Wait for a new one that was measured."""
        deadline, known = time.monotonic() + START_S, self._records()
        while True:
            assert self.running["controller"].poll() is None, (
                f"the run has ended:\n{self.log('controller')[-2000:]}"
            )
            assert time.monotonic() < deadline, f"the run hangs:\n{self.log('controller')[-2000:]}"
            new = self._records() - known
            if any(
                json.loads((self.run / "trials" / name).read_text())["results"][0]["measured"] for name in new
            ):
                return
            known |= new
            time.sleep(0.02)

    def _emitting(self, names=ROLES):
        with self.lab.bench.medium.lock:
            return [name for name in names if self.devices[name].emissions()]

    def suffer(self, faults):
        """Return the seconds until every radio that can be reached was silent, or None if none had to be."""
        time.sleep(self._rng.uniform(0, 0.3))
        until(lambda: self._emitting(ROLES[:2]), START_S)
        self._remember()
        own = {
            "damage": self._damage,
            "unread output": self._unread,
            "stall": self._stall,
            "wrong reply": self._lie,
        }
        kind, target = faults[0]
        silent_s = own[kind](target) if kind in own else self._strike(faults)
        # One may have been finished, and not yet saved, when the fault struck.
        self._await_trial()
        self._await_trial()
        return silent_s

    def _said(self):
        """Return what tells whether the controller has said something since now."""
        seen = (self.folder / "controller.log").stat().st_size

        def said(*words):
            with (self.folder / "controller.log").open() as log:
                log.seek(seen)
                lines = log.read().splitlines()
            return any(all(word in line for word in words) for line in lines)

        return said

    def _strike(self, faults):
        said, family = self._said(), self._family("controller")
        processes = {target: self._process(target) for kind, target in faults if kind in ("kill", "suspend")}
        for kind, target in faults:
            if target in processes:
                processes[target].send_signal(signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
            else:
                device, before = self.devices[target], self.devices[target].counts[kind]
                device.inject(kind)
                until(lambda: device.counts[kind] > before, START_S)  # noqa: B023
        began, kinds = time.monotonic(), dict(faults)
        reachable = [name for name in ROLES if name != kinds.get("deaf")]

        def noticed():
            if "controller" in processes:
                return time.monotonic() > began + LAPSED_S
            return any(said(target, "Muting the") for _, target in faults)

        # A driver may clear a wedged stream by itself, and then nothing need stop.
        silent_s = None if list(kinds) == ["wedge"] else self._silence(reachable, began, noticed)
        if target := kinds.get("unplug"):  # a Pluto comes back with a tone
            until(lambda: not self.devices[target].unplugged)
            if ("kill", "controller") not in faults or self.lineup.apart:
                silent_s = max(
                    silent_s or 0,
                    self._silence([target], max(began + UNPLUGGED_S, time.monotonic()), lambda: True) or 0,
                )
        if target := kinds.get("deaf"):
            until(lambda: not self.devices[target].deaf)
        for kind, target in sorted(faults, key=lambda fault: fault[1] == "controller"):
            if kind == "suspend" and (
                target == "controller" or self.lineup.apart or ("kill", "controller") in faults
            ):
                processes[target].resume()
            elif kind == "kill" and target == "controller":
                self._resume(family)
            elif kind == "kill" and self.lineup.apart:
                self._proxy.move(target, None)
                self.spawn(target, "node", target, "--bind", ANY_PORT)
                self._proxy.move(target, self.address(target))
        return silent_s

    def _silence(self, names, began, noticed):
        """Return when the radios were last seen to emit, before the fault had been noticed and all were silent."""
        last_on = None
        while True:
            over, on = noticed(), self._emitting(names)
            elapsed = time.monotonic() - began
            if over and not on:
                return last_on
            last_on = elapsed if on else last_on
            assert elapsed < START_S, f"hung, with {on} on the air:\n{self.log('controller')[-2000:]}"
            time.sleep(0.003)

    def _stop(self):
        family = self._family("controller")
        self.kill("controller")
        return family

    def _resume(self, family, **streams):
        if "controller" in self.running:
            self.kill("controller")
        nodes = [one for one in family if self._is_node(one)]
        until(lambda: not any(map(self._is_node, nodes)), START_S)
        arguments = self.lineup.command, "--resume", "run"
        if streams:
            self.running["controller"] = start(*arguments, cwd=self.folder, **streams)
        else:
            self.spawn("controller", *arguments)

    @staticmethod
    def _is_node(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return "testbed.backend.child" in process.cmdline()
        return False

    def _damage(self, _):
        family = self._stop()
        self._remember()
        files = [self.run / "run.json", *sorted((self.run / "trials").glob("[0-9]*"))[-6:]]
        path, said = self._rng.choice(files), self._said()
        data, place = path.read_bytes(), self._rng.randrange(path.stat().st_size - 2)
        path.write_bytes(data[:place])
        if self._rng.random() < 0.4:
            path.unlink()
        if path.suffix == ".json" and path.name != "run.json":
            self._kept = {
                name: digest for name, digest in self._kept.items() if not name.startswith(path.stem)
            }
        self._kept.pop(path.name, None)
        self._lost.add(path.name)
        was_last = (
            path.name > max(self._records() | {""})
            or not (self.run / "trials" / f"{path.name[:4]}.json").exists()
        )
        self._resume(family)
        self._await_trial()
        # A last record that is deleted cannot be told from a trial that was never finished.
        assert said("warning", path.name) or was_last, f"nothing was said of {path.name}"

    def _unread(self, _):
        family, (unread, full) = self._stop(), os.pipe()
        os.set_blocking(full, False)
        with contextlib.suppress(BlockingIOError):
            while os.write(full, bytes(4096)):
                pass
        os.set_blocking(full, True)
        with os.fdopen(unread, "rb"), os.fdopen(full, "wb") as output:
            self._resume(family, stdout=output, stderr=output)
            self._await_trial()
            self._await_trial()
            self.running["controller"].send_signal(signal.SIGTERM)
            silent_s = self._silence(
                ROLES, time.monotonic(), lambda: self.running["controller"].poll() is not None
            )
            assert self.running["controller"].returncode == 130
        self._resume([])
        return silent_s

    def _stall(self, _):
        """A pipe in place of results.csv is a disk that never answers."""
        said, known = self._said(), self._records()
        os.mkfifo(self.folder / "fifo")
        (self.folder / "fifo").replace(self.run / "results.csv")
        until(lambda: self._records() - known or said("no progress"), START_S)
        silent_s = self._silence(ROLES, time.monotonic(), partial(said, "no progress"))
        family = self._stop()
        (self.run / "results.csv").unlink()
        self._resume(family)
        return silent_s

    def _lie(self, target):
        said, controller = self._said(), self.running["controller"]
        self._proxy.liar = target
        until(lambda: self._proxy.liar is None, START_S)
        silent_s = self._silence(ROLES, time.monotonic(), lambda: controller.poll() is not None)
        assert (controller.returncode, said("error", f"the {target}'s reply", "shape")) == (1, True), (
            self.log("controller")[-500:]
        )
        self._resume([])
        return silent_s

    def _remember(self):
        for record in self._records() - self._kept.keys():
            if record not in self._lost or self.lineup.command == "run":
                for path in self.run.glob(f"trials/{record[:-5]}[-.]*"):
                    if path.name not in self._lost:
                        self._kept[path.name] = hashlib.sha256(path.read_bytes()).digest()

    def end(self):
        """Stop the run, check its folder, and return how many trials it has, and how many are flagged."""
        self.running["controller"].send_signal(signal.SIGTERM)
        assert self.running["controller"].wait(START_S) == 130
        assert not self._emitting()
        assert not [name for name in self.running if "Traceback" in self.log(name)]
        for name, digest in self._kept.items():
            assert hashlib.sha256((self.run / "trials" / name).read_bytes()).digest() == digest, (
                f"{name} has changed"
            )
        run = load_run(self.run)
        numbers = [row["trial"] for row in run.results]
        holes = {f"{number:04d}.json" for number in range(numbers[-1]) if number not in numbers}
        assert holes <= (self._lost if self.lineup.command == "track" else set()), f"lost: {holes}"
        for row in (row for row in run.results if not row["flag"]):
            assert abs(row["gap_db"]) < LARGEST_GAP_DB, f"trial {row['trial']} is {row['gap_db']:.1f} dB off"
            if (name := f"{row['trial']:04d}-{row['method']}.npz") in self._kept:
                arrays = run.arrays(row["trial"], row["method"])
                error = np.abs(arrays["C"].conj().T @ arrays["y"] - arrays["s"]) ** 2
                assert abs(error.sum(axis=0).mean() / row["mse_measured"] - 1) < 1e-3, (
                    f"{name} mixes two designs"
                )
        return len(numbers), sum(bool(row["flag"]) for row in run.results)
