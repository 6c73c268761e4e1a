"""The makers' own SoapySDR modules, and what they need in order to run over the emulated devices."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

from sim_backend.emulators.build import LIBUSB, BuildError, build_usb, lacking, missing_to_compile

_MODULES = {"uhd": "libuhdSupport.so", "plutosdr": "libPlutoSDRSupport.so"}
STACKS = tuple(_MODULES)
_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")


def _find(stack: str) -> Path | None:
    folders = [Path(folder) for folder in os.environ.get("SOAPY_SDR_PLUGIN_PATH", "").split(":") if folder]
    for prefix in (Path("/usr/local"), Path("/usr")):
        folders += [*prefix.glob("lib*/SoapySDR/modules0.8*"), *prefix.glob("lib/*/SoapySDR/modules0.8*")]
    return next((path for folder in folders if (path := folder / _MODULES[stack]).is_file()), None)


def find_modules(stacks: Collection[str]) -> dict[str, Path]:
    """Return the installed module of each stack, or raise BuildError naming every package that is missing."""
    modules = {stack: path for stack in stacks if (path := _find(stack))}
    missing = [f"soapysdr0.8-module-{stack}" for stack in stacks if stack not in modules]
    if missing:
        error = lacking(f"--stack {' and '.join(stacks)}", missing + missing_to_compile(*LIBUSB))
        if "plutosdr" in stacks and "plutosdr" not in modules:
            raise BuildError(
                f"{error}. Debian 12 and 13 have no package of SoapyPlutoSDR: install it from source"
            )
        raise error
    return modules


def environment(folder: Path, usb_ports: Iterable[int], uhd_conf: Path) -> dict[str, str]:
    """Return the variables under which a program sees these models, and no real USB device.

    folder: an empty one, for stand-ins for UHD's images.
    """
    for image in _IMAGES:
        (folder / image).write_text("The model ignores this image.\n")
    return {
        "LD_PRELOAD": f"{build_usb()} {os.environ.get('LD_PRELOAD', '')}".strip(),
        "FDAF_EMULATED_USB": " ".join(map(str, usb_ports)),
        "UHD_IMAGES_DIR": str(folder),
        "UHD_CONFIG_FILE": os.environ.get("UHD_CONFIG_FILE", str(uhd_conf)),
        # libiio asks the host's Avahi over D-Bus, which a network namespace does not hide.
        "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder / 'no-bus'}",
    }
