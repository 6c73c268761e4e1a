"""A Pluto's IIO attributes as it boots, and the XML in which iiod lists them."""

from xml.etree.ElementTree import Element, SubElement, tostring

PHY, TX_CORE, RX_CORE = "iio:device0", "iio:device1", "iio:device2"
NAMES = {PHY: "ad9361-phy", TX_CORE: "cf-ad9361-dds-core-lpc", RX_CORE: "cf-ad9361-lpc"}
RX_LO, TX_LO = "altvoltage0", "altvoltage1"
TRACKING = ("rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en", "quadrature_tracking_en")

Address = tuple[str, str, str, str]
"""The device; "INPUT", "OUTPUT", "DEBUG" or ""; the channel or ""; the attribute."""

# libiio validates the XML against the DTD that comes with it.
_ELEMENTS = {
    "context": ("(device|context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel|attribute|debug-attribute)*", "id name"),
    "channel": ("(scan-element?,attribute*)", "id type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


def boot_values(channels: int) -> dict[Address, str]:
    """Return every attribute. The gain control is automatic and a tone is on, as after power-up."""
    lowest, highest = (70_000_000, 6_000_000_000) if channels == 2 else (325_000_000, 3_800_000_000)
    path = {"sampling_frequency": "30720000", "rf_bandwidth": "18000000"}
    groups: dict[tuple[str, str, str], dict[str, str]] = {
        (PHY, "", ""): {
            "calib_mode": "auto",
            "filter_fir_config": "",
            "tx_path_rates": "",
            "xo_correction": "40000000",
        },
        (PHY, "DEBUG", ""): {"loopback": "0"},
        **{(core, "DEBUG", ""): {"direct_reg_access": "0x0"} for core in (TX_CORE, RX_CORE)},
        (PHY, "INPUT", "out"): {"voltage_filter_fir_en": "0"},
    }
    for lo, frequency in ((RX_LO, "2400000000"), (TX_LO, "2450000000")):
        available = f"[{lowest} 1 {highest}]"
        groups[PHY, "OUTPUT", lo] = {
            "frequency": frequency,
            "frequency_available": available,
            "powerdown": "0",
        }
    for index in range(channels):
        groups[PHY, "INPUT", f"voltage{index}"] = {
            **path,
            **dict.fromkeys(TRACKING, "1"),
            "rf_port_select": "A_BALANCED",
            "gain_control_mode": "slow_attack",
            "hardwaregain": "71",
            "hardwaregain_available": "",
        }
        groups[PHY, "OUTPUT", f"voltage{index}"] = {
            **path,
            "rf_port_select": "A",
            "hardwaregain": "-10",
            "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
        }
    for index in range(2 * channels):
        groups[RX_CORE, "INPUT", f"voltage{index}"] = {"sampling_frequency": ""}
        groups[TX_CORE, "OUTPUT", f"voltage{index}"] = {"sampling_frequency": ""}
    for index in range(4 * channels):
        scale = "0.000000" if index % 2 else "0.250000"
        groups[TX_CORE, "OUTPUT", f"altvoltage{index}"] = {"raw": "1", "scale": scale, "frequency": "9279985"}
    return {(*group, name): value for group, values in groups.items() for name, value in values.items()}


def context_xml(addresses: list[Address], identity: dict[str, str]) -> bytes:
    """Return the answer to PRINT."""
    root = Element("context", name="network", description="emulated Pluto")
    for name, value in identity.items():
        SubElement(root, "context-attribute", name=name, value=value)
    parents = {(key, "", ""): SubElement(root, "device", id=key, name=name) for key, name in NAMES.items()}
    for device, kind, channel, name in addresses:
        place = (device, kind, channel) if channel else (device, "", "")
        if place not in parents:
            parents[place] = SubElement(parents[device, "", ""], "channel", id=channel, type=kind.lower())
            if device != PHY and channel.startswith("voltage"):
                form = "le:S12/16>>0" if device == RX_CORE else "le:S16/16>>0"
                SubElement(parents[place], "scan-element", index=channel[-1], format=form)
        SubElement(parents[place], "debug-attribute" if kind == "DEBUG" else "attribute", name=name)
    rules = "".join(
        f"<!ELEMENT {tag} {content}><!ATTLIST {tag} {' '.join(f'{n} CDATA #IMPLIED' for n in names.split())}>"
        for tag, (content, names) in _ELEMENTS.items()
    )
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{rules}]>'.encode() + tostring(root)
