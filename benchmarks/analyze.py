"""Time and peak memory of `testbed analyze` on one million and on ten million samples.

The link has a delay, an echo, compression, a carrier offset and noise; the second case adds clock drift.
The other cases hold the same recording in other formats.
Exits with 1 if ten million samples need 1 GB, or over 12 times the time of one million.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

DELAY, OFFSET, NOISE_DB = 1234, 1.3e-3, -45
COUNTS = (1_000_000, 10_000_000)
CASES = [
    (0, "cf32"),
    (20, "cf32"),
    *((0, ending) for ending in ("wav", "iq.tar", "sigmf.gz", "mat", "npy", "csv")),
]


def record(folder: Path, count: int, slip: int) -> None:
    """Write the two recordings. The receiver takes `slip` more samples in the same time."""
    from scipy import fft

    rng = np.random.default_rng(0)

    def noise(size: int) -> np.ndarray:
        return rng.standard_normal(2 * size, np.float32).view(np.complex64) * np.float32(0.5**0.5)

    sent = fft.ifft(noise(count) * (np.abs(fft.fftfreq(count)) < 0.125), norm="ortho") * 2
    sent.tofile(folder / "tx.cf32")
    received = sent * (1 - 0.02 * np.abs(sent) ** 2)
    received += 0.2j * np.roll(received, 3)
    spectrum = np.insert(fft.fft(received), count // 2, np.zeros(slip))
    received = np.roll(fft.ifft(spectrum)[:count], DELAY) * np.exp(2j * np.pi * OFFSET * np.arange(count))
    (received + 10 ** (NOISE_DB / 20) * noise(count)).astype(np.complex64).tofile(folder / "rx.cf32")


def repack(folder: Path, ending: str) -> None:
    """Write rx.cf32 in another format."""
    import scipy.io
    import sigmf
    from scipy.io import wavfile

    sys.path.append(str(Path(__file__).parent.parent))
    from tests.files.makers import save_iq_tar

    samples, path = np.fromfile(folder / "rx.cf32", np.complex64), folder / f"rx.{ending}"
    parts = samples.view(np.float32).reshape(-1, 2)
    writers = {
        "wav": lambda: wavfile.write(path, 1_000_000, parts),
        "iq.tar": lambda: save_iq_tar(path, parts),
        "sigmf.gz": lambda: sigmf.fromarray(samples).tofile(path),
        "mat": lambda: scipy.io.savemat(path, {"I": parts[:, 0], "Q": parts[:, 1]}, format="4"),
        "npy": lambda: np.save(path, samples.reshape(-1, 10_000)),
        "csv": lambda: np.savetxt(path, parts, "%.5f, %.5f, "),
    }
    writers.get(ending, lambda: None)()


def measure(count: int, drift_ppm: int, ending: str) -> tuple[float, float, float]:
    """Return the command's CPU seconds, its peak memory in bytes, and its nonlinear residual in dB."""
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, because on Linux a child inherits its parent's peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(record, Path(folder), count, drift_ppm * count // 1_000_000).result()
            pool.submit(repack, Path(folder), ending).result()
        command = [sys.executable, "-m", "testbed", "analyze", "tx.cf32", f"rx.{ending}", "--json"]
        with (Path(folder) / "out.json").open("w+") as output:
            process = subprocess.Popen(command, cwd=folder, stdout=output)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            output.seek(0)
            result = json.load(output)
    residual = result["residual_db"]["nonlinear"]
    if abs(result["delay_samples"] - DELAY) > 0.5 or residual > NOISE_DB + 1 or result["warnings"]:
        raise SystemExit(f"the analysis is wrong: {result}")
    return (
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        residual,
    )


def main() -> int:
    failed = False
    for drift_ppm, ending in CASES:
        results = [measure(count, drift_ppm, ending) for count in COUNTS]
        for count, (seconds, memory, residual) in zip(COUNTS, results, strict=True):
            case = f"{ending:>9} {drift_ppm:>3} ppm {count:>10} samples"
            print(f"{case}: {seconds:5.1f} s, {memory / 1e6:4.0f} MB, residual {residual:.1f} dB")
        ratio = results[1][0] / results[0][0]
        print(f"    ten times the samples take {ratio:.1f} times as long")
        failed |= ratio > 12 or results[1][1] >= 1e9
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
