"""Recordings as other programs and instruments save them. Each must give the clean samples."""

import json

import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.files.recording import open_recording
from tests.analyze.links import waveform
from tests.files.makers import ARRAY_WRITERS, save_arrays, save_iq_tar

seeds = st.integers(0, 2**32)
stretches = st.builds(slice, st.integers(0, 70), st.integers(0, 70))


def integers(seed, channels=1, count=60):
    """Return I and Q of 8 bits, (count, 2 × channels), and the samples that they are at a full scale of 1."""
    parts = np.random.default_rng(seed).integers(-128, 128, (count, 2 * channels))
    return parts, (parts / np.float32(128)).astype(np.float32).view(np.complex64).T


def read(argument, stretch=slice(None)):
    return open_recording(str(argument))[:, stretch]


WAV_WRITERS = {
    "8 bits": lambda path, x: wavfile.write(path, 250_000, (x + 128).astype("u1")),
    "16 bits": lambda path, x: wavfile.write(path, 250_000, (x << 8).astype("i2")),
    "floats": lambda path, x: wavfile.write(path, 250_000, (x / 128).astype("f4")),
    "24 bits in RF64": lambda path, x: soundfile.write(
        path, (x << 24).astype("i4"), 250_000, "PCM_24", format="RF64"
    ),
}


@settings(max_examples=20)
@given(
    seeds,
    st.integers(1, 2),
    st.sampled_from(list(WAV_WRITERS)),
    st.sampled_from(["a.wav", "a.raw"]),
    stretches,
)
def test_wav_with_its_rate(folder, seed, channels, kind, name, stretch):
    parts, samples = integers(seed, channels)
    WAV_WRITERS[kind](folder / "made.wav", parts)
    path = (folder / "made.wav").replace(folder / name)
    assert open_recording(str(path)).sample_rate_hz == 250e3
    np.testing.assert_array_equal(read(path, stretch), samples[:, stretch])
    np.testing.assert_array_equal(read(f"{path}:{channels - 1}"), samples[-1:])


def test_a_wav_header_is_never_taken_for_samples(tmp_path, warnings_logged):
    parts, samples = integers(0)
    WAV_WRITERS["16 bits"](path := tmp_path / "a.wav", parts)
    np.testing.assert_array_equal(read(f"{path}:ci16"), samples)
    with pytest.raises(InputError, match="a WAV file of ci16, not cf32"):
        read(f"{path}:cf32")
    assert not warnings_logged()
    path.write_bytes(path.read_bytes()[:-40])
    np.testing.assert_array_equal(read(path), samples[:, :-10])
    assert "shorter than its header" in warnings_logged()[0]
    soundfile.write(path, parts / 128, 8000, "ULAW")
    with pytest.raises(InputError, match="for sound"):
        read(path)


def describe(path, top, captures=()):
    path.write_text(json.dumps({"global": top, "captures": list(captures)}))
    return path


def test_two_real_sigmf_channels_are_i_and_q_unless_told(tmp_path, warnings_logged):
    parts, samples = integers(0)
    parts.astype("i1").tofile(tmp_path / "a.sigmf-data")
    meta = describe(tmp_path / "a.sigmf-meta", {"core:datatype": "ri8", "core:num_channels": 2})
    np.testing.assert_array_equal(read(f"{meta}:antennas"), parts.T / 128)
    assert not warnings_logged()
    np.testing.assert_array_equal(read(meta), samples)
    assert ":antennas" in warnings_logged()[0]


@settings(max_examples=25)
@given(
    seeds,
    st.dictionaries(st.integers(0, 60), st.integers(0, 9), min_size=1, max_size=4),
    st.integers(0, 5),
    stretches,
)
def test_sigmf_with_a_header_before_each_capture(folder, seed, headers, trailing, stretch):
    (parts, samples), starts = integers(seed, 2), sorted(headers)
    first, *pieces = (piece.astype("i1").tobytes() for piece in np.split(parts, starts))
    data = b"".join(b"\x55" * headers[start] + piece for start, piece in zip(starts, pieces, strict=True))
    (folder / "h.dat").write_bytes(first + data + b"\x55" * trailing)
    top = {
        "core:datatype": "ci8",
        "core:num_channels": 2,
        "core:dataset": "h.dat",
        "core:trailing_bytes": trailing,
    }
    captures = ({"core:sample_start": start, "core:header_bytes": headers[start]} for start in starts)
    np.testing.assert_array_equal(
        read(describe(folder / "h.sigmf-meta", top, captures), stretch), samples[:, stretch]
    )


@settings(max_examples=8)
@given(seeds, st.sampled_from(["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"]), stretches)
def test_an_archive_that_the_sigmf_library_has_packed(folder, seed, name, stretch):
    samples = integers(seed)[1]
    sigmf.fromarray(samples[0].copy()).tofile(folder / name, overwrite=True)
    np.testing.assert_array_equal(read(folder / name, stretch), samples[:, stretch])


def test_the_streams_of_a_collection_are_antennas(tmp_path, monkeypatch, warnings_logged):
    monkeypatch.chdir(tmp_path)
    samples = integers(0, 2)[1]
    for name, channel in zip("ba", samples, strict=True):
        sigmf.fromarray(channel.copy()).tofile(name)
    sigmf.SigMFCollection(["b.sigmf-meta", "a.sigmf-meta"]).tofile("both.sigmf-collection")
    np.testing.assert_array_equal(read("both.sigmf-collection"), samples)
    np.testing.assert_array_equal(read("both.sigmf-collection:1"), samples[1:])
    assert (len(open_recording("both.sigmf-collection").files), warnings_logged()) == (5, [])
    sigmf.fromarray(samples[1, :50].copy()).tofile("a", overwrite=True)
    np.testing.assert_array_equal(read("both.sigmf-collection"), samples[:, :50])
    assert ["changed since" in warnings_logged()[0], "differ in length" in warnings_logged()[1]] == [
        True,
        True,
    ]
    describe(tmp_path / "a.sigmf-meta", {"core:datatype": "cf32_le", "core:sample_rate": 5})
    with pytest.raises(InputError, match="differ in their rate"):
        read("both.sigmf-collection")


@settings(max_examples=20)
@given(seeds, st.sampled_from(["f8", "f4", "i4", "i2", "u2", "u1", "c16"]), st.integers(1, 3))
def test_matlab_version_4(folder, seed, dtype, channels):
    parts, samples = integers(seed, channels)
    array = samples.T.astype(dtype) if dtype == "c16" else np.abs(parts).astype(dtype)
    scipy.io.savemat(folder / "v4.mat", {"Name": "FSW", "Ch1_Data": array, "Ch1_Clock_Hz": 1e6}, format="4")
    found = read_arrays(folder / "v4.mat")
    assert found.keys() == {"Ch1_Data", "Ch1_Clock_Hz"}
    np.testing.assert_array_equal(found["Ch1_Data"], array, strict=True)


def test_matlab_version_4_from_a_big_endian_machine(tmp_path):
    parts, samples = integers(0)
    head = np.array([1000, 60, 2, 0, 2], ">i4").tobytes() + b"x\0"
    (tmp_path / "a.mat").write_bytes(head + (parts / 128).astype(">f8").tobytes("F"))
    np.testing.assert_array_equal(read(tmp_path / "a.mat"), samples)


NAMES = [("I", "Q"), ("rx_real", "rx_imag"), tuple(f"cf_ad9361_lpc_voltage{number}" for number in range(4))]


@settings(max_examples=15)
@given(seeds, st.sampled_from(NAMES), st.sampled_from(list(ARRAY_WRITERS)))
def test_i_and_q_in_variables_of_their_own(folder, seed, names, kind):
    parts, samples = integers(seed, len(names) // 2)
    path = save_arrays(folder, kind, dict(reversed([*zip(names, parts.T / 128, strict=True), ("rate", 1e6)])))
    np.testing.assert_array_equal(read(path), samples)
    np.testing.assert_array_equal(read(f"{path}:{names[1]},{names[0]}"), 1j * samples[:1].conj())


def test_variables_that_may_pair_in_several_ways_are_refused(tmp_path):
    parts, samples = integers(0, 2)
    path = save_arrays(
        tmp_path, "v7.mat", dict(zip(("tx_i", "tx_q", "rx_i", "rx_q"), parts.T / 128, strict=True))
    )
    with pytest.raises(InputError, match=r"v7\.mat:I,Q with their names"):
        read(path)
    with pytest.raises(InputError, match="an even number"):
        read(f"{path}:rx_i,rx_q,tx_i")
    np.testing.assert_array_equal(read(f"{path}:rx_i,rx_q"), samples[1:])


@settings(max_examples=20)
@given(seeds, st.integers(1, 4), st.sampled_from([", ", ",", ";", "\t"]), st.booleans())
def test_a_table_of_several_pairs_of_whole_numbers(folder, seed, channels, mark, trailing):
    parts, samples = integers(seed, channels)
    (folder / "a.csv").write_text(
        "".join(mark.join(map(str, row)) + mark * trailing + "\n" for row in parts) + "\n\n"
    )
    np.testing.assert_array_equal(read(folder / "a.csv"), 128 * samples)
    np.testing.assert_array_equal(read(f"{folder / 'a.csv'}:{channels - 1}"), 128 * samples[-1:])


@settings(max_examples=25)
@given(seeds, st.integers(1, 3), st.sampled_from(["int8", "int16", "int32", "float32", "float64"]), stretches)
def test_iq_tar_in_volts(folder, seed, channels, datatype, stretch):
    parts, samples = integers(seed, channels)
    save_iq_tar(
        path := folder / "a.iq.tar", parts.astype(datatype), NumberOfChannels=channels, ScalingFactor=0.25
    )
    assert open_recording(str(path)).sample_rate_hz == 6.5e6
    np.testing.assert_array_equal(read(path, stretch), 32 * samples[:, stretch])


def test_iq_tar_in_polar_form_and_with_mistakes(tmp_path):
    samples, path = integers(0)[1], tmp_path / "a.iq.tar"
    polar = np.stack([np.abs(samples[0]), np.angle(samples[0])], axis=1)
    save_iq_tar(path, polar, Format="polar", ScalingFactor=2)
    np.testing.assert_allclose(read(path), 2 * samples, atol=1e-6)
    for change, cause in (
        ({"Samples": 61}, "cut short"),
        ({"Clock": "fast"}, "Clock"),
        ({"Format": "x"}, "one of"),
    ):
        save_iq_tar(path, polar, **change)
        with pytest.raises(InputError, match=cause):
            read(path)


@settings(max_examples=40)
@given(seeds, st.sampled_from(["ci8", "cu8", "ci16"]), st.floats(0, 1), st.sampled_from([1, 16]))
def test_the_width_of_raw_integers_shows_in_their_bytes(folder, seed, name, loudness, step):
    level = 2 * (4000 if name == "ci16" else 20) ** loudness
    parts = np.rint(level * np.random.default_rng(seed).standard_normal(4000).clip(-3, 3))
    parts = np.rint(parts / step) * step if name == "ci16" and level > 100 else parts
    (parts + 128 * (name == "cu8")).astype({"ci8": "i1", "cu8": "u1", "ci16": "<i2"}[name]).tofile(
        folder / "a.iq"
    )
    np.testing.assert_array_equal(read(folder / "a.iq"), read(f"{folder / 'a.iq'}:{name}"))


def test_bytes_that_fill_their_range_are_refused_with_their_names(tmp_path):
    integers(0, count=2000)[0].astype("i1").tofile(tmp_path / "a.iq")
    with pytest.raises(InputError, match=r":ci8 .* :cu8"):
        read(tmp_path / "a.iq")


@settings(max_examples=20)
@given(
    seeds,
    st.sampled_from([2, 3, 10, 100]),
    st.sampled_from(["rows", "columns"]),
    st.sampled_from(["npy", "mat"]),
)
def test_buffers_that_continue_each_other_are_joined(folder, seed, count, axes, ending):
    rng, path = np.random.default_rng(seed), folder / f"b.{ending}"
    signal = (waveform(rng, 80 * count + 50, 0.3)[:, 50:] + 0.003 * waveform(rng, 80 * count, 1)).astype(
        np.complex64
    )
    matrix = signal.reshape(count, -1) if axes == "rows" else signal.reshape(count, -1).T
    np.save(path, matrix) if ending == "npy" else scipy.io.savemat(path, {"x": matrix})
    for selector in ("", f":{axes}", f":x:{axes}" * (ending == "mat")):
        np.testing.assert_array_equal(read(f"{path}{selector}", slice(70, 150)), signal[:, 70:150])
    assert count > 16 or read(f"{path}:antennas").shape == (count, 80)


@settings(max_examples=20)
@given(seeds, st.integers(2, 4), st.floats(0.05, 1), st.booleans())
def test_antennas_are_never_taken_for_buffers(folder, seed, antennas, band, alike):
    rng = np.random.default_rng(seed)
    matrix = waveform(rng, 500, band, 1 if alike else antennas) + 0.003 * waveform(rng, 500, 1, antennas)
    np.save(folder / "c.npy", matrix[:, : rng.choice([400, 500])])
    assert len(read(folder / "c.npy")) == antennas


def test_rows_that_may_be_either_are_named(tmp_path, warnings_logged):
    matrix = waveform(np.random.default_rng(0), 100, 1, 20).astype(np.complex64)
    np.save(path := tmp_path / "a.npy", matrix[:10])
    assert len(read(path)) == 10
    assert "10 antennas are assumed" in warnings_logged()[0]
    np.save(path, matrix)
    with pytest.raises(InputError, match=r"a\.npy:rows"):
        read(path)
    np.save(path, matrix.reshape(10, 2, 100))
    np.testing.assert_array_equal(read(f"{path}:rows"), np.hstack(matrix.reshape(10, 2, 100)))
