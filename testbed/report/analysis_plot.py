"""The spectrum of what was received, and of what each canceller leaves."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.report.analysis_text import labels
from testbed.report.chart import metadata

_COLOURS = {"flat": "#E69F00", "linear": "#0072B2", "nonlinear": "#009E73", "conjugate": "#CC79A7"}


def draw(spectra: dict[str, np.ndarray], summary: dict[str, Any], image_format: str) -> bytes:
    """Return the image. 0 dB is the received signal's strongest frequency."""
    rate = summary["sample_rate_hz"]
    scale, unit = (1, "cycles per sample")
    if rate:
        scale, unit = next(
            (rate / n, name) for n, name in ((1e6, "MHz"), (1e3, "kHz"), (1, "Hz")) if rate >= 2 * n or n == 1
        )
    received = spectra["received"]
    frequency = scale * np.fft.fftshift(np.fft.fftfreq(len(received)))

    def decibels(spectrum: np.ndarray) -> np.ndarray:
        return 10 * np.log10(spectrum / (received.max() or 1) + 1e-16)

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot(frequency, decibels(received), color="black", linewidth=1, label="received")
    for name, label in labels(summary).items():
        if summary["residual_db"][name] is not None:
            label += f" ({summary['residual_db'][name]:.1f} dB)"
            axes.plot(frequency, decibels(spectra[name]), color=_COLOURS[name], linewidth=1, label=label)
    axes.set(
        title="Received spectrum and residuals, on the samples kept back",
        xlabel=f"Frequency from the transmitter's carrier [{unit}]",
        ylabel="Power density [dB]",
        xlim=(-scale / 2, scale / 2),
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=150, metadata=metadata(image_format, "analyze"))
    return image.getvalue()
