"""The files that ship with the testbed: the default settings, benches, and the set-ups of labs and devices."""

import os
import shutil
from pathlib import Path

from testbed.errors import InputError, TestbedError

_PACKAGE = Path(__file__).parent.parent
DEVICE_FILES = "firmware_configs"


def bundled(name: str) -> Path:
    """Return `config.yaml`, `benches` or `firmware_configs`: from a wheel, or from the root of a checkout."""
    return (_PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent) / name


def benches() -> dict[str, Path]:
    """Return the settings file of each simulated lab."""
    files = bundled("benches").glob("*.yaml")
    return {"sim": bundled("config.yaml"), **dict(sorted((path.stem, path) for path in files))}


def labs() -> dict[str, Path]:
    """Return the settings file of each ready-made lab, real or simulated."""
    files = (bundled(DEVICE_FILES) / "labs").glob("*.yaml")
    return dict(sorted((path.stem, path) for path in files)) | benches()


def _copy_missing(source: Path, target: Path) -> bool:
    """Copy the set-up files that a folder lacks, and tell whether there were any."""
    files = (path.relative_to(source) for path in source.glob("*/*") if path.parent.name != "labs")
    missing = [name for name in files if not os.path.lexists(target / name)]
    for name in missing:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source / name, target / name)
    return bool(missing)


def start_lab(lab: str, folder: Path) -> list[Path]:
    """Write a lab's config.yaml with its schema, and for real radios their set-up files. Overwrites nothing."""
    from testbed.files.atomic import write_atomic
    from testbed.settings import schema

    if lab not in labs():
        raise InputError(f"there is no lab {lab!r}; choose from {', '.join(labs())}")
    config, devices = folder / "config.yaml", folder / DEVICE_FILES
    if folder.suffix in (".yaml", ".yml") or folder.is_file():
        raise InputError(f"--out {folder}: name a folder; the settings go into config.yaml there")
    if config.exists() or config.is_symlink():
        raise InputError(f"{config} exists already; move it away, or choose another folder with --out")
    written = [config]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if lab not in benches() and _copy_missing(bundled(DEVICE_FILES), devices):
            written.append(devices)
    except OSError as error:
        raise TestbedError(f"cannot write to {folder}: {error}; choose another folder with --out") from None
    if not (folder / schema.FILE).exists():
        write_atomic(folder / schema.FILE, schema.schema_text().encode())
        written.append(folder / schema.FILE)
    write_atomic(
        config, schema.MODELINE.encode() + labs()[lab].read_bytes().removeprefix(schema.MODELINE.encode())
    )
    return written
