"""Room for compiled code. Linux limits a process's memory mappings, and XLA aborts the process when none is left."""

import gc
from pathlib import Path

import jax

from jaxepi.compilation.programs import unload_programs

_HELD = Path("/proc/self/maps")
_ALLOWED = Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.7
"""Of the usual 65,530 mappings this leaves about 20,000. A fit of a new model takes a few thousand."""


def mappings_held() -> int:
    return _HELD.read_bytes().count(b"\n")


def make_room_to_compile() -> None:
    """Near the limit, drop all compiled code. What is needed again is loaded or compiled again."""
    try:
        crowded = mappings_held() > _CROWDED * int(_ALLOWED.read_text())
    except OSError:  # Only Linux has these files.
        return
    if crowded:
        unload_programs()
        jax.clear_caches()
        gc.collect()
