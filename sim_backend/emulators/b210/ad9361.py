"""The AD9361 transceiver's registers, as far as UHD's driver writes and waits for them."""

from collections.abc import Callable

_WRITE = 1 << 23
_RX_FILTERS, _DIVIDERS, _BBPLL = 0x003, 0x005, 0x00A
_STATE_CONTROL, _CALIBRATE, _STATE = 0x014, 0x016, 0x017
_TX_ATTENUATION, _TX_LATCH, _RX_GAIN = (0x073, 0x075), 0x07C, (0x109, 0x10C)
_RX_SYNTHESISER, _TX_SYNTHESISER = 0x231, 0x271
_IQ_TRACKING, _DC_TRACKING = 0x169, 0x18B
_TX_QUADRATURE = 0x10
_SLEEP, _ALERT, _FULL_DUPLEX = 0x0, 0x5, 0xA
_MOST_ATTENUATION = 359  # quarters of a decibel
# What the chip answers whatever was written: its identity, locked loops, and calibrations that have ended.
_READ_ONLY = {
    0x037: 0x0A, 0x05E: 0x80, 0x244: 0x80, 0x284: 0x80, 0x247: 0x02, 0x287: 0x02, _CALIBRATE: 0x00,
    0x00C: 0x02, 0x00E: 60, 0x1E6: 1, 0x1EB: 10, 0x1EC: 20,
}  # fmt: skip


class AD9361:
    """Calls `changed` with "clock", "gain", "tx", "rx" or "calibration" when a setting takes effect."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        self._changed = changed
        self._registers = bytearray(1024)
        self._state = _SLEEP
        self.clock_hz = 16e6
        self.lo_hz = {"tx": 2.4e9, "rx": 2.4e9}
        self.tx_gains_db = [-10.0, -10.0]
        """Of each chain, against full power."""
        self._tuning = ""

    @property
    def rx_gains_db(self) -> list[float]:
        """UHD loads a gain table whose index is the gain."""
        return [float(self._registers[address]) for address in _RX_GAIN]

    @property
    def tracking(self) -> dict[str, bool]:
        """Which of the receiver's own corrections run."""
        registers = self._registers
        return {
            "dc": bool(registers[_DC_TRACKING] & 0x20),
            "quadrature": bool(registers[_IQ_TRACKING] & 0x03),
        }

    def transact(self, word: int) -> int:
        """Take 24 bits over SPI, and return the byte that comes back."""
        address, value = word >> 8 & 0x3FF, word & 0xFF
        if not word & _WRITE:
            return self._state if address == _STATE else _READ_ONLY.get(address, self._registers[address])
        self._registers[address] = value
        if address == _STATE_CONTROL:
            self._state = _FULL_DUPLEX if value & 0x20 else _ALERT if value else _SLEEP
        elif address == _BBPLL and self._registers[0x044]:
            self.clock_hz = self._sample_clock_hz()
            self._changed("clock")
        elif address in (_RX_SYNTHESISER, _TX_SYNTHESISER):  # the divider follows
            self._tuning = "rx" if address == _RX_SYNTHESISER else "tx"
        elif address == _DIVIDERS and self._tuning:
            side, self._tuning = self._tuning, ""
            self.lo_hz[side] = self._synthesised_hz(side)
            self._changed(side)
        elif address == _TX_LATCH and value & 0x40:
            steps = (self._registers[low] | (self._registers[low + 1] & 1) << 8 for low in _TX_ATTENUATION)
            self.tx_gains_db = [-min(step, _MOST_ATTENUATION) / 4 for step in steps]
            self._changed("gain")
        elif address in _RX_GAIN:
            self._changed("gain")
        elif address == _CALIBRATE and value & _TX_QUADRATURE:
            self._changed("calibration")
        return 0

    def _sample_clock_hz(self) -> float:
        """The baseband PLL, through its divider and the receiver's four decimating filters."""
        registers, filters = self._registers, self._registers[_RX_FILTERS]
        fraction = int.from_bytes(registers[0x041:0x044], "big") / 2_088_960
        converter_hz = 40e6 * (registers[0x044] + fraction) / (1 << (registers[_BBPLL] & 7))
        fir, first, second, third = (
            (1, 1, 2, 4)[filters & 3],
            filters >> 2 & 1,
            filters >> 3 & 1,
            filters >> 4 & 3,
        )
        return converter_hz / (fir * (1 + first) * (1 + second) * (1 + third))

    def _synthesised_hz(self, side: str) -> float:
        registers, base = self._registers, _RX_SYNTHESISER if side == "rx" else _TX_SYNTHESISER
        whole = int.from_bytes(registers[base : base + 2], "little") & 0x7FF
        fraction = int.from_bytes(registers[base + 2 : base + 5], "little") / 8_388_593
        divider = registers[_DIVIDERS] >> (4 if side == "tx" else 0) & 0xF
        return 80e6 * (whole + fraction) / (2 << divider)
