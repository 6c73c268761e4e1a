"""A result's symbols, as a constellation diagram shows them."""

import numpy as np

from fdaf.arrays import dagger
from testbed.records.trial import Arrays


def first_symbols(arrays: Arrays, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates Cᴴy and the symbols sent, as (streams, n) in the order of time, whatever the sub-bands.

    most: over all streams. Half duplex's empty slots are left out.
    """
    estimates, sent = (
        np.moveaxis(np.atleast_3d(symbols.T), 1, 0).reshape(arrays["s"].shape[-2], -1)
        for symbols in (dagger(arrays["C"]) @ arrays["y"], arrays["s"])
    )
    count = min(most // len(sent), np.count_nonzero(sent[0]))
    return estimates[:, :count], sent[:, :count]
