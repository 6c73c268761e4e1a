"""The script for a Pluto, under BusyBox, on a model of the unit's files. No unit has run it."""

import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest

from fdaf.dsp.probe import Probe
from fdaf.dsp.sync import SyncOptions
from sim_backend.emulators.pluto_context import PHY, RX_CORE, TX_CORE, TX_LO
from testbed.doctor import examine
from testbed.errors import RadioLost
from testbed.radios.base import Tuning
from testbed.settings.templates import bundled, start_lab
from tests.radios.lab import is_silent
from tests.radios.rig import eventually
from tests.support import unavailable

SCRIPT = bundled("firmware_configs") / "pluto/dead-mans-switch.sh"
SIGN_OF_LIFE, CLOCK = "0x79020008", "0x79024008"
# A function goes before BusyBox's own commands, so that none of these reaches this machine.
STAND_INS = """
devmem() {
    if [ $# = 3 ]; then printf '0x%08X' "$3" >"$PLUTO_ROOT/new"; mv "$PLUTO_ROOT/new" "$PLUTO_ROOT/$1"
    else cat "$PLUTO_ROOT/$1"; fi
}
reboot() { touch "$PLUTO_ROOT/rebooted"; }
"""
# Each turn of the script's loop then takes a tenth of a second on the unit's clock, and waits for the test.
IN_STEP = "usleep() { [ $1 = 100000 ] && echo && read -r _ || exit; }"


class Unit:
    """The files of a Pluto with two channels, whose transceiver is not its first device."""

    def __init__(self, root):
        if not shutil.which("busybox"):
            unavailable("busybox is not installed")
        self.root, self.phy = root, root / "sys/bus/iio/devices/iio:device1"
        for folder in (
            self.phy,
            other := self.phy.with_name("iio:device0"),
            root / "proc",
            root / "mnt/jffs2",
        ):
            folder.mkdir(parents=True)
        (other / "name").write_text("xadc\n")
        (self.phy / "name").write_text("ad9361-phy\n")
        self.names = (
            "out_voltage0_hardwaregain",
            "out_voltage1_hardwaregain",
            "out_altvoltage1_TX_LO_powerdown",
        )
        self.transmit()
        self.put(SIGN_OF_LIFE, "0x00000000")
        self.put("proc/uptime", "7.08 9.00\n")

    def put(self, name, text):
        (self.root / "next").write_text(text)
        (self.root / "next").replace(self.root / name)

    def transmit(self):
        for name, value in zip(self.names, ("-10", "-10", "0"), strict=True):
            (self.phy / name).write_text(value)

    @property
    def muted(self):
        return [(self.phy / name).read_text().strip() for name in self.names] == ["-89.75", "-89.75", "1"]

    def start(self, command, prelude="", **options):
        shell = ["busybox", "sh", "-c", f'{STAND_INS}{prelude}\n. "$0"', SCRIPT, command]
        return subprocess.Popen(shell, env=os.environ | {"PLUTO_ROOT": str(self.root)}, text=True, **options)


@pytest.fixture
def unit(tmp_path):
    return Unit(tmp_path / "unit")


@pytest.fixture
def wait(unit):
    """Run the switch, and yield a function that lets so many tenths of a second pass on the unit."""
    hundredths = 708
    with unit.start("watch", IN_STEP, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as switch:

        def wait(tenths):
            nonlocal hundredths
            for _ in range(tenths):
                hundredths += 10
                unit.put("proc/uptime", f"{hundredths / 100:.2f} 9.00\n")
                print(file=switch.stdin, flush=True)
                assert switch.stdout.readline() == "\n"

        assert switch.stdout.readline() == "\n"
        yield wait


def test_it_mutes_at_boot_and_then_leaves_other_programs_alone(unit, wait):
    assert unit.muted
    unit.transmit()
    wait(50)
    assert not unit.muted


def test_it_mutes_3_s_after_the_last_sign_of_life_and_again_the_next_time(unit, wait):
    for _ in range(2):
        unit.transmit()
        for sign in ("0x3FFFFFFF", "0x00000001", "0x00000002"):
            unit.put(SIGN_OF_LIFE, sign)
            wait(25)
            assert not unit.muted
        wait(5)
        assert unit.muted


def test_a_node_that_has_muted_disarms_it(unit, wait):
    for sign in ("0x00000005", "0x00000000"):
        unit.put(SIGN_OF_LIFE, sign)
        wait(4)
    unit.transmit()
    wait(40)
    assert not unit.muted


def test_installing_keeps_the_owners_autorun_and_needs_the_partition(unit):
    def install():
        with unit.start("install", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            return process.communicate()[1]

    autorun = unit.root / "mnt/jffs2/autorun.sh"
    autorun.write_text("echo mine")
    unit.put("proc/mounts", "rootfs / rootfs rw 0 0\n")
    assert "device_format_jffs2" in install()
    assert (autorun.read_text(), (unit.root / "rebooted").exists()) == ("echo mine", False)
    unit.put("proc/mounts", "mtd2 /mnt/jffs2 jffs2 rw,noatime 0 0\n")
    assert (install(), install()) == ("", "")
    mine, ours = autorun.read_text().splitlines()
    assert mine == "echo mine"
    assert ours.endswith("/mnt/jffs2/dead-mans-switch.sh watch </dev/null >/dev/null 2>&1 &")


@contextmanager
def installed(unit, pluto):
    """Run the switch in real time, with the model's files joined to an emulated Pluto.

    Yield a function that sets the unit's clock forward by so many seconds.
    """
    done, skipped_s = threading.Event(), []

    def join():
        while not done.wait(0.02):
            unit.put("proc/uptime", f"{time.monotonic() + sum(skipped_s):.2f} 9.00\n")
            with pluto.medium.lock:
                unit.put(SIGN_OF_LIFE, hex(pluto.scratch[RX_CORE]))
                if (unit.root / CLOCK).exists():
                    pluto.scratch[TX_CORE] = int((unit.root / CLOCK).read_text(), 0)
                if unit.muted:
                    pluto.write((PHY, "OUTPUT", "voltage0", "hardwaregain"), "-89.75")
                    pluto.write((PHY, "OUTPUT", TX_LO, "powerdown"), "1")
                    unit.transmit()

    thread = threading.Thread(target=join)
    thread.start()
    with unit.start("watch") as switch:
        try:
            eventually(lambda: pluto.scratch[TX_CORE])
            yield skipped_s.append
        finally:
            switch.kill()
            done.set()
            thread.join()


@pytest.mark.usefixtures("brief_listening")
def test_the_doctor_says_which_pluto_lacks_it(unit, make_lab):
    lab = make_lab("sim.antennas=1")
    lab.devices["source"].scratch[TX_CORE] = 77  # from a switch that has ended
    with installed(unit, lab.devices["relay"]):
        found = {one.node: one for one in examine(lab.settings()) if one.check == "switch"}
    assert {name: one.warning for name, one in found.items()} == {"source": True, "relay": False}
    assert "firmware_configs/pluto/dead-mans-switch.sh" in found["source"].message


def test_it_lets_a_node_transmit_until_its_host_dies(unit, make_lab):
    """The node and its watchdog stand still together, with their connections open, as on a host that has frozen."""
    import psutil

    from testbed.net import messages
    from testbed.net.client import Client, raised

    lab = make_lab("sim.antennas=1")
    pluto = lab.devices["source"]
    with installed(unit, pluto) as skip:
        node, setting = lab.start_node("source")
        host = [psutil.Process(node.pid), *psutil.Process(node.pid).children()]
        with Client({"source": setting.partition("=")[2]}, lab.settings().network) as client:
            client.acquire()
            for request in (
                messages.Prepare(1024, 15, "gaussian", SyncOptions()),
                messages.Tune(Tuning(2.44e9, 2.5e6, -10, 10)),
                messages.SendProbe(Probe("source", 1, 1, 0.1, 1024)),
            ):
                raised(client.ask({"source": request}))
            time.sleep(3.5)
            assert "samples" in pluto.emissions()
            try:
                for process in host:
                    process.send_signal(signal.SIGSTOP)
                skip(2)
                eventually(lambda: is_silent({"source": pluto.status()}))
            finally:
                for process in host:
                    process.send_signal(signal.SIGCONT)


def test_a_driver_learns_that_the_switch_has_acted(make_rig):
    rig = make_rig("pluto")
    radio = rig.ready()
    radio.transmit(rig.block())
    assert rig.device.scratch[RX_CORE] != 0
    with rig.medium.lock:
        rig.device.write((PHY, "OUTPUT", TX_LO, "powerdown"), "1")
    with pytest.raises(RadioLost, match="dead man's switch"):
        radio.check()
    assert rig.device.scratch[RX_CORE] == 0


def test_init_adds_it_to_the_set_up_files_that_a_lab_has(tmp_path):
    (mine := tmp_path / "firmware_configs/pluto/2r2t.sh").parent.mkdir(parents=True)
    mine.write_text("edited")
    start_lab("pluto", tmp_path)
    assert (mine.read_text(), mine.with_name(SCRIPT.name).read_bytes()) == ("edited", SCRIPT.read_bytes())
