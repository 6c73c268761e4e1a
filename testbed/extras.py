"""Libraries that are installed only on request."""

from importlib.util import find_spec

from testbed.errors import TestbedError


def require(purpose: str, extra: str, *packages: str) -> None:
    """Raise TestbedError, with the command that installs the extra, unless all its packages are there."""
    if missing := [package for package in packages if find_spec(package) is None]:
        raise TestbedError(
            f"{purpose} needs {' and '.join(missing)}. Install the extra `{extra}`: "
            f"pip install '.[{extra}]' in the checkout, or pip install {' '.join(missing)}"
        )
