"""A folder may come from anyone, so the code that its settings name is run only if the user says so."""

from collections.abc import Iterable
from pathlib import Path

from sim_backend.emulators.build import cache_folder
from testbed.errors import InputError
from testbed.settings import Settings

SYSTEM_FOLDERS = ("/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/local/lib64")


def check_consent(folder: Path, stored: Iterable[Settings], allowed: bool) -> None:
    """Raise InputError, listing the code, if stored settings name any and the user has not allowed it."""
    if not allowed and (named := dict.fromkeys(line for settings in stored for line in _code_in(settings))):
        raise InputError(
            f"going on with {folder} would run code that it names: {'; '.join(named)}. "
            "If you trust that code, add --allow-code"
        )


def _code_in(settings: Settings) -> list[str]:
    lines = [
        f"the method {name}, {str(method)!r} in {str(method.folder)!r}"
        for name, method in settings.design.custom_in_use.items()
    ]
    installed = [*map(Path, SYSTEM_FOLDERS), cache_folder()]
    for name in settings.node_names:
        node = settings.node(name)
        module = node.soapy.module if node.driver == "soapy" and not node.address else None
        if module and not any(module.is_relative_to(place.resolve()) for place in installed):
            lines.append(f"the {name}'s SoapySDR module {str(module)!r}")
    return lines
