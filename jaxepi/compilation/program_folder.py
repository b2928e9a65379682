"""A folder of compiled programs. It is bounded in size, and whatever goes wrong with it costs only time."""

import hashlib
import os
import platform
import re
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

from jaxepi.compilation import sources_on_disk

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax", "diffrax", "equinox")


def usual_folder() -> Path:
    """The user's own cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"


class ProgramFolder:
    """Entries are for one machine and one version of all the code. Those unused for longest make room for new ones.

    An entry is code, so only what no other user could have written is opened.
    """

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder, self.most_bytes = folder, most_bytes

    def get(self, key: str) -> bytes | None:
        """What was put under this key, if it is whole."""
        path = self._path(key)
        try:
            if not self._is_usable():
                return None
            with path.open("rb") as file:
                entry = file.read() if _is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)
        checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        return content if checksum == _checksum(path, content) else None

    def put(self, key: str, content: bytes) -> None:
        """Other processes see all of an entry or none of it."""
        path = self._path(key)
        with suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if not self._is_usable():
                return
            handle, scratch = tempfile.mkstemp(_SUFFIX, "writing-", self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(path, content) + content)
                os.replace(scratch, path)
            finally:
                Path(scratch).unlink(missing_ok=True)
            self._make_room()

    def is_shared(self) -> bool:
        """Whether the folder exists, and another user owns it or may write to it."""
        with suppress(OSError):
            return not _is_private(self.folder.stat())
        return False

    def _is_usable(self) -> bool:
        """Only while the code on disk, which names the entries, is still the code that this process runs."""
        loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
        same_libraries = all(
            own is None or _release(own) == _release(self._versions[name]) for name, own in loaded.items()
        )
        return same_libraries and sources_on_disk.source_files() == sources_on_disk.AS_IMPORTED and not self.is_shared()

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(self._edition + key.encode()).hexdigest()[:40] + _SUFFIX)

    @cached_property
    def _versions(self) -> dict[str, str]:
        return {name: version(name) for name in _LIBRARIES}

    @cached_property
    def _edition(self) -> bytes:
        machine = platform.machine(), platform.system(), _processor(), sys.version
        edition = hashlib.sha256(repr((machine, self._versions)).encode())
        for source in sorted(sources_on_disk.AS_IMPORTED):
            with suppress(OSError):
                edition.update(Path(source).read_bytes())
        return edition.digest()

    def _make_room(self) -> None:
        entries = {path: path.stat() for path in self.folder.glob(f"*{_SUFFIX}")}
        room = self.most_bytes
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
            room -= entries[path].st_size
            if room < 0:
                path.unlink(missing_ok=True)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows keeps no such owner or mode, and gives each user a private cache."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _release(number: str) -> list[str]:
    """Without the suffixes in which a module and its package may differ."""
    return re.findall(r"\d+", number)[:3]


def _processor() -> str:
    """Its instructions, which programs are compiled for; or where those are not listed, the machine's name."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
