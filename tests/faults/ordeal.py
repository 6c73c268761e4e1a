"""One run of real processes that suffers a fault in every trial, and must end like an undisturbed one."""

import itertools
import queue
import random
import signal
import time
from dataclasses import dataclass

from testbed import load_run
from tests.faults.processes import ROLES, START_S, Processes, measurements
from tests.faults.proxy import Proxy
from tests.net.rig import until

SENDERS = ROLES[:2]
PHASES = {  # with the fewest requests that each has, on two antennas
    "prepare": 1, "levels": 10, "carriers": 6, "sounding": 4, "sweep": 4,
    "design": 1, "stage": 1, "commit": 1, "relaying": 6, "saving": 1,
}  # fmt: skip
OPENS = {
    "prepare": "prepare", "measure_level": "levels", "find_carrier": "carriers", "sound": "sounding",
    "measure_errors": "sweep", "stage": "stage", "commit": "commit", "send_block": "relaying",
}  # fmt: skip
SIGNALS = {"kill": signal.SIGKILL, "suspend": signal.SIGSTOP, "restart": signal.SIGTERM}
SPOILT_MESSAGES = 16
WATCH_S = 2.2


@dataclass(frozen=True)
class Fault:
    """kind: one of SIGNALS for a process; cut, for one node's link; drop, delay or repeat for all links.

    request: how far into the phase. lag_s: how long after that message.
    """

    kind: str
    target: str
    phase: str
    request: int = 1
    lag_s: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """silent_s: from the fault until the transmitters that had to stop were last seen on the air, if they were."""

    fault: Fault
    silent_s: float | None


def draw_faults(count, seed):
    """Return every kind of fault at every phase, in a random order, and then more of them."""
    rng = random.Random(seed)
    kinds = [*itertools.product(SIGNALS, [*ROLES, "controller"])]
    kinds += [*itertools.product(["cut"], ROLES), *itertools.product(["drop", "delay", "repeat"], ["all"])]
    grid, faults = list(itertools.product(kinds, PHASES)), []
    while len(faults) < count:
        for (kind, target), phase in rng.sample(grid, len(grid)):
            faults.append(Fault(kind, target, phase, rng.randint(1, PHASES[phase]), rng.uniform(0, 0.02)))
    return faults[:count]


class Progress:
    """Follows a trial from the messages alone."""

    def __init__(self):
        self._newest, self._ops, self._unanswered = {}, [], set()
        self._phase, self._request = None, 0

    def note(self, node, header):
        """Return (phase, request) if this message reaches a new point of the trial."""
        if not header.id:  # a heartbeat, or its answer
            return None
        if not header.op:
            return self._reply(node, header)
        newest = self._newest.get(header.controller, 0)
        if header.id == newest:
            self._unanswered.add((node, header.id))
        if header.id <= newest:
            return None
        self._newest[header.controller], self._unanswered = header.id, {(node, header.id)}
        if header.op in ("acquire", "prepare"):
            self._ops, self._phase, self._request = [], header.op, 0
        self._ops.append(header.op)
        phase = OPENS.get(header.op, self._phase)
        self._phase, self._request = phase, self._request + 1 if phase == self._phase else 1
        return self._phase, self._request

    def _reply(self, node, header):
        """The controller designs after the second sounding's last mute, and saves after the trial's."""
        self._unanswered.discard((node, header.id))
        if self._unanswered or self._ops[-1:] != ["mute"]:
            return None
        if self._phase == "relaying" or (self._phase == "sounding" and self._ops.count("sound") == 4):
            self._phase, self._request = "saving" if self._phase == "relaying" else "design", 1
            return self._phase, 1
        return None


class Ordeal:
    """Fault k strikes in trial k. `run` raises AssertionError at a hang, a lost trial or a changed result."""

    def __init__(self, folder, faults, seed):
        self._folder, self._pending, self._trials = folder, dict(enumerate(faults)), len(faults) + 1
        self._lab = Processes(folder, {"seed": seed, "network.rejoin_s": START_S})
        self._rng, self._progress, self._struck = random.Random(seed), Progress(), queue.SimpleQueue()
        self._trial, self._outage, self._rejoining = 0, False, False
        self._cut, self._spoil, self._spoilt = None, None, 0

    def run(self):
        """Yield each fault's outcome."""
        lab, run, count = self._lab, self._folder / "run", len(self._pending)
        with lab:
            undisturbed = lab.start_run(self._trials, {}, out="undisturbed", name="undisturbed")
            self._proxy = lab.enter_context(Proxy(lab.start_lab(), self._judge))
            lab.start_run(self._trials, self._proxy.addresses)
            for _ in range(count):
                until(
                    lambda: not self._struck.empty() or lab.running["controller"].poll() is not None, START_S
                )
                assert not self._struck.empty(), f"the run ended early:\n{lab.log('controller')[-2000:]}"
                fault, began, seen = self._struck.get()
                yield Outcome(fault, self._see_through(fault, began, seen))
            assert lab.running["controller"].wait(START_S) == 0, lab.log("controller")[-2000:]
            assert not any(map(lab.air.on_air, SENDERS))
            assert undisturbed.wait(START_S) == 0, lab.log("undisturbed")
            assert not [name for name in lab.running if "Traceback" in lab.log(name)]
        assert load_run(run).info["status"] == "complete"
        assert [row["trial"] for row in load_run(run).results if row["mse_measured"]] == [
            *range(self._trials)
        ]
        got, expected = measurements(run), measurements(self._folder / "undisturbed")
        assert not (changed := [name for name in got | expected if got.get(name) != expected.get(name)]), (
            changed
        )

    def _judge(self, node, header):
        if point := self._progress.note(node, header):
            self._reach(*point)
        if node == self._cut:
            return []
        if not self._spoilt or self._rng.random() < 0.6:
            return [0]
        self._spoilt -= 1
        late = self._rng.uniform(0, 0.7)
        return {"drop": [], "delay": [late], "repeat": [0, 0, late]}[self._spoil]

    def _reach(self, phase, request):
        if phase == "prepare" and request == 1:
            self._trial = len(list(self._folder.glob("run/trials/*.json")))
            self._outage &= not self._rejoining  # over once the controller has all its nodes again
        self._rejoining = phase == "acquire"
        fault = self._pending.get(self._trial)
        if fault and not self._outage and (phase, request) == (fault.phase, fault.request):
            del self._pending[self._trial]
            self._outage = fault.target != "all"
            # After this message, and with the proxy held, so that the run stays in the phase.
            self._proxy.later(0.001, lambda: self._strike(fault))

    def _strike(self, fault):
        time.sleep(fault.lag_s)
        seen, began = len(self._lab.log("controller")), time.monotonic()
        if fault.kind in SIGNALS:
            self._lab.running[fault.target].send_signal(SIGNALS[fault.kind])
        elif fault.kind == "cut":
            self._cut = fault.target
        else:
            self._spoil, self._spoilt = fault.kind, SPOILT_MESSAGES
        self._struck.put((fault, began, seen))

    def _see_through(self, fault, began, seen):
        """Watch the air, check what the controller says, and put right what was broken."""
        lab, (kind, target) = self._lab, (fault.kind, fault.target)

        def named():
            return f"the {target} at {self._proxy.addresses[target]}" in lab.log("controller")[seen:]

        def watched():
            return time.monotonic() > began + WATCH_S

        if target == "all":
            return None
        process = lab.running[target]
        if kind == "restart":
            silent_s = self._silence(SENDERS, began, lambda: process.poll() is not None)
            assert process.returncode == 130
        elif target == "controller":
            silent_s = self._silence(SENDERS, began, watched)
        elif kind == "cut":
            silent_s = self._silence(SENDERS, began, lambda: watched() and named())
        else:
            silent_s = self._silence([name for name in SENDERS if name != target], began, named)

        if kind == "cut":
            self._cut = None
        elif kind == "suspend":
            process.send_signal(signal.SIGCONT)
        elif target == "controller":
            process.wait(START_S)
            assert load_run(self._folder / "run").status == "aborted"
            lab.spawn("controller", "run", "--resume", "run")
        else:
            self._proxy.move(target, None)
            lab.start_node(target)
            address = lab.address(target)
            assert not lab.air.on_air(target)
            self._proxy.move(target, address)
        return silent_s

    def _silence(self, names, began, enough):
        """Return when the air first showed these silent for good, or None if it never showed them on."""
        silent_s, was_on = None, False
        while True:
            over, on = enough(), any(map(self._lab.air.on_air, names))
            elapsed = time.monotonic() - began
            silent_s, was_on = elapsed if was_on else silent_s, on
            if over and not on:
                return silent_s
            assert elapsed < START_S, f"hung, with {names} {'on' if on else 'off'} the air"
            time.sleep(0.01)
