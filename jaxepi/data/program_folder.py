"""A folder of compiled programs. It is bounded in size, and whatever goes wrong with it costs only time."""

import hashlib
import os
import platform
import sys
import tempfile
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax", "diffrax", "equinox")


def usual_folder() -> Path:
    """The user's own cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"


class ProgramFolder:
    """Entries are for one machine and one version of all the code. Those unused for longest make room for new ones."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder, self.most_bytes = folder, most_bytes

    def get(self, key: str) -> bytes | None:
        """What was put under this key, if it is whole."""
        try:
            entry = self._path(key).read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(self._path(key))
        checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        return content if checksum == _checksum(key, content) else None

    def put(self, key: str, content: bytes) -> None:
        """Other processes see all of an entry or none of it."""
        with suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            handle, scratch = tempfile.mkstemp(_SUFFIX, "writing-", self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(scratch, self._path(key))
            finally:
                Path(scratch).unlink(missing_ok=True)
            self._make_room()

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(self._edition + key.encode()).hexdigest()[:40] + _SUFFIX)

    @cached_property
    def _edition(self) -> bytes:
        machine = platform.machine(), platform.system(), _processor(), sys.version
        edition = hashlib.sha256(repr((machine, [version(name) for name in _LIBRARIES])).encode())
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):
            edition.update(source.read_bytes())
        return edition.digest()

    def _make_room(self) -> None:
        entries = {path: path.stat() for path in self.folder.glob(f"*{_SUFFIX}")}
        room = self.most_bytes
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
            room -= entries[path].st_size
            if room < 0:
                path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _processor() -> str:
    """Its instructions, which programs are compiled for; or where those are not listed, the machine's name."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
