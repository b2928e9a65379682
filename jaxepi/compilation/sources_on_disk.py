"""jaxepi's own source files as they stood when it was imported, which an upgrade may change while it runs."""

import os

PACKAGE = os.path.dirname(os.path.dirname(__file__))


def source_files() -> dict[str, tuple[int, ...]]:
    """Each file, with what shows any change to it."""
    found: dict[str, tuple[int, ...]] = {}
    for folder, subfolders, names in os.walk(PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                status = os.stat(path)
            except OSError:
                continue
            found[path] = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


AS_IMPORTED = source_files()
