"""Expected failures. Each message names the cause and the remedy, and is shown without a traceback."""


class TestbedError(Exception):
    """The experiment or a check failed."""

    __test__ = False  # pytest would collect the class for its name
    exit_status = 1


class InputError(TestbedError):
    """A setting, argument or file is wrong."""

    exit_status = 2


class RadioError(TestbedError):
    """A radio or its library refused, or cannot be reached. Trying again will not help."""


class RadioLost(RadioError):
    """The connection to a radio is gone, or the radio has restarted. Opening it again may help."""


class StreamError(RadioError):
    """One transfer was spoilt by an overflow, underflow, gap or stall. The next may succeed."""


class Recalibrated(StreamError):
    """The radio recovered from a fault in a way that changed its channels. It is muted."""
