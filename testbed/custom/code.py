"""A method's files as they were when the work began, so that its digest names the code that really ran."""

import contextlib
import hashlib
import json
import os
import sys
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from testbed.errors import InputError
from testbed.records.trial import Flag, Flagged
from testbed.settings.experiment import CustomMethod, DesignSettings

MOST_CARRIED_BYTES = 4 << 20


@dataclass(frozen=True)
class File:
    """content: None for a large file or an installed module, which must stay where and as it is."""

    path: Path
    sha256: str
    content: bytes | None = field(repr=False)

    def is_unchanged(self) -> bool:
        try:
            return _digest(self.path) == self.sha256
        except OSError:
            return False


@dataclass(frozen=True)
class Code:
    """It travels with a sweep's jobs. files: by their names in the settings."""

    method: CustomMethod
    files: dict[str, File]

    @property
    def sha256(self) -> str:
        """The digest of the call and of the files' content."""
        digests = {name: file.sha256 for name, file in self.files.items()}
        call = [self.method.python, self.method.command, digests]
        return hashlib.sha256(json.dumps(call, sort_keys=True).encode()).hexdigest()

    def place(self, spare: Path) -> tuple[Path, dict[str, Path]]:
        """Return the folder to run in, and the path of each file that had to be copied.

        That is the method's own folder while its files are unchanged. After an edit, or on a worker that lacks
        them, it is a copy of them under `spare`.
        """
        changed = [file for file in self.files.values() if not file.is_unchanged()]
        if not changed and self.method.folder.is_dir():
            return self.method.folder, {}
        if lost := [file for file in changed if file.content is None]:
            raise Flagged(
                Flag.METHOD_ERROR,
                f"{lost[0].path} is missing here, or has changed since the start; restore it",
            )
        folder, copies = _under(spare, self.method.folder), {}
        folder.mkdir(parents=True, exist_ok=True)
        for name, file in self.files.items():
            copy = copies[name] = _under(spare, file.path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            if file.content is None:
                copy.symlink_to(file.path)
            else:
                copy.write_bytes(file.content)
                copy.chmod(0o700)
        return folder, copies


def read_codes(design: DesignSettings) -> dict[str, Code]:
    """Return the code of each of the user's methods that is in use."""
    return {name: read_code(name, method) for name, method in design.custom_in_use.items()}


def read_code(name: str, method: CustomMethod) -> Code:
    """Read a method's files without running any of them, or raise InputError."""
    if not method.folder.is_dir():
        raise InputError(f"design.custom.{name}.folder: {method.folder} is not a folder")
    named = {"files": list(method.files)}
    files: dict[str, File] = {}
    if method.command:
        program, *arguments = method.command
        own_program = [program] if os.sep in program and not Path(program).is_absolute() else []
        named["command"] = own_program + [word for word in arguments if _is_file(method.folder / word)]
    elif (home := str(method.python).rpartition(":")[0]).endswith(".py"):
        named["python"] = [home]
    else:
        module = _find_module(name, home, method.folder)
        files[home] = _read(f"{name}.python", module, carried=module.parent == method.folder)
    for key, words in named.items():
        files |= {word: _read(f"{name}.{key}", method.folder / word) for word in words}
    return Code(method, files)


def _read(key: str, path: Path, carried: bool = True) -> File:
    path = Path(os.path.normpath(path))
    if not _is_file(path):
        raise InputError(f"design.custom.{key}: there is no file {path}")
    try:
        if carried and path.stat().st_size <= MOST_CARRIED_BYTES:
            content = path.read_bytes()
            return File(path, hashlib.sha256(content).hexdigest(), content)
        return File(path, _digest(path), None)
    except OSError as error:
        raise InputError(f"design.custom.{key}: cannot read {path}: {error.strerror}") from None


def _find_module(name: str, module: str, folder: Path) -> Path:
    """`find_spec` would import the packages above a module, so this looks for one part at a time."""
    top, *rest = module.split(".")
    PathFinder.invalidate_caches()
    spec = PathFinder.find_spec(top, [str(folder), *sys.path])
    with contextlib.suppress(ValueError):
        spec = spec or find_spec(top)  # an editable install has a finder of its own
    if spec and rest:
        places = [str(Path(place, *rest[:-1])) for place in spec.submodule_search_locations or ()]
        spec = PathFinder.find_spec(rest[-1], places)
    if spec is None or not spec.origin:
        raise InputError(
            f"design.custom.{name}.python: there is no module {module} in {folder} or among the installed packages"
        )
    return Path(spec.origin)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # an argument may be too long for a path
        return False


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _under(root: Path, path: Path) -> Path:
    return root / path.relative_to(path.anchor)
