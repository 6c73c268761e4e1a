"""What every radio that streams must do, and streamed trials through the real libuhd and libiio."""

from itertools import groupby

import numpy as np
import pytest
from scipy import fft

from testbed.errors import RadioError, RadioLost, StreamError
from testbed.net.messages import AwaitLock
from tests.lab import GOOD_LINK
from tests.radios.lab import PROMPT
from tests.radios.rig import BY_CTYPES, BY_PYTHON, eventually
from tests.streaming.rig import STREAM, cycles_of, frame_errors, gap_db, result_of

pytestmark = pytest.mark.usefixtures("binding")
PERIOD, AHEAD, FRAMES = 4000, 8, 6


class Loop:
    """Writes numbered blocks ahead of what it reads, and finds when each comes back through the radio's own path."""

    def __init__(self, rig):
        self.radio, self.antennas = rig.ready(), rig.antennas
        self.timed = self.radio.describe()["streams"] == "timed"
        self.stream = self.radio.open_stream(receive=True, transmit=True, period=PERIOD, lead=AHEAD * PERIOD)
        self.heard, self.written, self.chunks = 0, AHEAD, []

    def block(self, number):
        return band_limited(number, self.antennas)

    def read(self):
        if chunk := self.stream.read(PERIOD):
            self.chunks.append(chunk)
            self.heard = chunk.time + chunk.samples.shape[1]

    def run(self, blocks):
        for _ in range(blocks):
            while self.heard < (self.written - AHEAD + 1) * PERIOD:
                self.read()
            # The emulator waits only so long for a busy host. Like a node, it then leaves out the blocks that are past.
            self.written = max(self.written, self.heard // PERIOD)
            self.stream.write(self.block(self.written), self.written * PERIOD)
            self.written += 1

    def lags(self, numbers):
        """Return by how many samples each block came back after its time; None if it has not come back whole."""
        chunks = [chunk for chunk in self.chunks if chunk.time > (numbers[0] - AHEAD) * PERIOD]
        first = chunks[0].time
        heard = np.zeros((self.antennas, fft.next_fast_len(self.heard - first + PERIOD)), np.complex64)
        for chunk in chunks:
            heard[:, chunk.time - first :][:, : chunk.samples.shape[1]] = chunk.samples
        spectrum, lags, time = fft.fft(heard[0]), [], -PERIOD
        for number in numbers:
            block, time = self.block(number), time + PERIOD
            # Most follow the one before, and a search is slow.
            if not is_whole(block, heard[:, time : time + PERIOD]):
                match = fft.ifft(spectrum * fft.fft(block[0], len(spectrum)).conj())
                time = int(np.abs(match)[:-PERIOD].argmax())
            whole = is_whole(block, heard[:, time : time + PERIOD])
            lags.append(first + time - number * PERIOD if whole else None)
        return lags

    def steady_lag(self):
        """Go on until five later blocks in a row have come back alike. A slow host takes longer to catch up."""
        for attempt in range(4):
            self.run(60)
            # On a Pluto the lag can be the whole receive queue, so that most of a round comes back in the next.
            first = self.written - 60 + (-2 if attempt else 2) * AHEAD
            lags = self.lags(range(first, self.written - AHEAD))
            if steady := [lag for lag, run in groupby(lags) if lag is not None and len(list(run)) >= 5]:
                return steady[-1]
        raise AssertionError(f"the blocks came back at {lags}")


def is_whole(block, back):
    norms = np.linalg.norm(block, axis=1) * np.linalg.norm(back, axis=1)
    return back.shape == block.shape and (np.abs(np.vecdot(block, back)) > 0.999 * norms).all()


def band_limited(seed, antennas):
    spectrum = (
        np.random.default_rng(seed).standard_normal((antennas, 2 * PERIOD), np.float32).view(np.complex64)
    )
    return 5 * fft.ifft(spectrum * (np.abs(fft.fftfreq(PERIOD)) < 0.25))


@pytest.mark.parametrize(
    "model", ["pluto-2r2t", "b210", pytest.param("uhd", marks=[BY_PYTHON, pytest.mark.long])]
)
@pytest.mark.long_cases("python-b210")
def test_a_stream_keeps_its_delay_reports_its_gaps_and_ends_with_a_mute(make_rig, model):
    rig = make_rig(model)
    loop = Loop(rig)
    lags = [loop.steady_lag()]
    for fault, shows in (("overflow", "overflowed"), ("underflow", "unsent")):
        loop.chunks.clear()
        rig.device.inject(fault)
        lags.append(loop.steady_lag())
        assert any(getattr(chunk, shows) for chunk in loop.chunks), fault
    assert lags == [0, 0, 0] if loop.timed else min(lags) >= 0
    assert loop.radio.describe()["clipped_tx_samples"] == 0

    loop.radio.mute()
    assert (rig.silent, max(rig.device.tx_gains_db()) <= -89) == (True, True)
    assert loop.radio.describe()["stream_faults"] >= 2
    with pytest.raises(RadioError, match="its stream has ended"):
        loop.stream.write(loop.block(0), 10**9)
    assert loop.radio.capture(1000).shape == (rig.antennas, 1000)
    assert not rig.device.counts["gain_raised_on_air"]


@pytest.mark.parametrize("model", ["b210", pytest.param("uhd", marks=BY_CTYPES)])
def test_a_block_whose_time_has_passed_is_reported_and_not_sent(make_rig, model):
    loop = Loop(make_rig(model))
    while not loop.chunks:
        loop.read()
    loop.stream.write(loop.block(0), 0)
    assert (loop.steady_lag(), loop.lags([0])) == (0, [None])
    assert (0, PERIOD) in [span for chunk in loop.chunks for span in chunk.unsent]


@BY_PYTHON
def test_after_an_underflow_on_one_chain_of_two_the_next_burst_is_in_time(make_rig):
    rig = make_rig("uhd")
    loop = Loop(rig)
    loop.run(2 * AHEAD)
    rig.device.inject("underflow")
    assert (rig.antennas, loop.steady_lag()) == (2, 0)
    assert (rig.device.counts["underflow"], rig.device.counts["tx_late_burst"]) == (1, 0)


@pytest.mark.parametrize("transmit", [True, False])
@pytest.mark.parametrize(
    ("fault", "error", "words"), [("reboot", RadioLost, "restarted"), ("disconnect", StreamError, "cut off")]
)
def test_a_plutos_restart_is_told_from_a_break_in_its_stream(make_rig, transmit, fault, error, words):
    rig = make_rig("pluto-2r2t")
    stream = rig.ready().open_stream(receive=True, transmit=transmit, period=PERIOD, lead=PERIOD)
    rig.device.inject(fault)
    with pytest.raises(error, match=words):
        [stream.read(PERIOD) for _ in range(100)]
    assert rig.silent


def test_a_pluto_behind_soapy_says_that_it_cannot_stream(make_rig):
    radio = make_rig("soapy-pluto").ready()
    assert not radio.describe()["streams"]
    with pytest.raises(RadioError, match="no timestamps"):
        radio.open_stream(receive=True, transmit=True, period=PERIOD, lead=PERIOD)


@pytest.mark.parametrize("model", ["pluto"])
def test_a_deaf_pluto_does_not_stop_the_clock_of_the_others(make_rig, monkeypatch, model):
    monkeypatch.setattr("sim_backend.emulators.medium.PATIENCE_S", 1000)
    rig = make_rig(model)
    Loop(rig).run(2 * AHEAD)
    eventually(lambda: rig.medium.now_s >= rig.device.horizon_s())
    held_s = rig.medium.now_s
    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(type(rig.device), "deaf", True)
        eventually(lambda: rig.medium.now_s > held_s + 0.1)


@pytest.mark.parametrize(
    ("model", "real"),
    [
        ("pluto", []),
        pytest.param("soapy", ["uhd"], marks=BY_PYTHON),
        pytest.param("soapy", [], marks=pytest.mark.long),
    ],
)
def test_streamed_turns_come_through_overflows_and_late_frames(make_lab, model, real):
    profile = "sim.profile=" + ("pluto" if model == "pluto" else "usrp")
    sizes = (
        "sim.antennas=1",
        "radio.sample_rate_hz=1e6",
        "waveform.frame_symbols=2048",
        "calibration.powers_db=[0]",
    )
    lab = make_lab(f"backend={model}", STREAM, profile, *GOOD_LINK, *sizes, *PROMPT, real=real)
    if model == "pluto" or real:  # The third case keeps a process for each node.
        lab.enter_context(lab.nodes_in_threads())
    with cycles_of(lab.settings("design.methods=direct", f"measurement.frames={FRAMES}")) as cycles:
        assert gap_db(result_of(cycles)) < 0.4
        streams = cycles.streams
        for node, fault in [
            ("relay", "overflow"),
            ("source", "underflow"),
            ("relay", "underflow"),
            ("destination", "overflow"),
        ]:
            lab.devices[node].inject(fault)
            eventually(
                lambda: streams.ask(dict.fromkeys(streams.progress, AwaitLock())) and streams.take_lost()
            )
            assert lab.devices[node].counts[fault] == 1
            assert max(frame_errors(cycles.turn("direct"), FRAMES)) < 1.3, (node, fault)
            streams.take_lost()
    lab.assert_silent()
