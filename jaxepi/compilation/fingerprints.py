"""A name for a structure that is the same in every process, and differs for any other structure."""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from typing import Any

import jax
import numpy as np

from jaxepi.core.snapshots import Snapshot

_VERSIONED = ("jaxepi", "jax", "jaxlib", "numpy", "numpyro", "blackjax", "diffrax", "equinox", "builtins")
"""The packages whose code a name stands for, since a store holds the programs of one set of their versions."""


class NoFingerprint(Exception):
    """The structure holds code that could change while its name stayed the same."""


def fingerprint(structure: Any) -> str:
    """Of plain data, pytree structures, and the classes and functions of known packages."""
    return hashlib.sha256(repr(_plain(structure)).encode()).hexdigest()


def leaf_order(structure: Any, first: int = 0) -> list[int]:
    """The positions of a pytree's leaves, in the order that goes with its fingerprint."""
    if structure.node_data() is None:
        return [first]
    children = structure.children()
    starts = np.cumsum([first, *(child.num_leaves for child in children)]).tolist()
    return [leaf for index in _in_lasting_order(structure)[1] for leaf in leaf_order(children[index], starts[index])]


def holds_distribution(structure: Any) -> bool:
    """Whether a pytree structure has one, and so cannot be passed to another process."""
    return _is_distribution(structure) or any(map(holds_distribution, structure.children()))


def _is_distribution(structure: Any) -> bool:
    return hasattr((structure.node_data() or [None])[0], "gather_pytree_data_fields")


def _in_lasting_order(structure: Any) -> tuple[Any, list[int]]:
    """A node and the order of its children. numpyro lists a distribution's fields in an order of each process's own."""
    if not _is_distribution(structure):
        return structure.node_data(), list(range(len(structure.children())))
    kind, settings = structure.node_data()
    if kind.tree_flatten.__qualname__ != "Distribution.tree_flatten":
        raise NoFingerprint
    names = kind.gather_pytree_data_fields()
    named = sorted(zip(kind.gather_pytree_aux_fields(), settings, strict=True))
    return (kind, named, sorted(names)), sorted(range(len(names)), key=names.__getitem__)


def _plain(part: Any) -> Any:
    match part:
        case None | bool() | int() | float() | str() | bytes() | enum.Enum() | np.dtype():
            return repr(part)
        case np.ndarray() | np.generic() | jax.Array():
            return str(part.dtype), part.shape, np.asarray(part).tobytes()
        case jax.tree_util.PyTreeDef():
            node, order = _in_lasting_order(part)
            return _plain((node, [part.children()[index] for index in order]))
        case tuple() | list():
            return _name(type(part)), *map(_plain, part)
        case dict():
            return "dict", *map(_plain, part.items())
        case frozenset() | set():
            return "set", *sorted(repr(_plain(member)) for member in part)
        case type() | types.FunctionType():
            return _name(part)
        case Snapshot():
            raise NoFingerprint
        case functools.partial():
            return "partial", _plain((part.func, part.args, part.keywords))
    return _name(type(part)), _plain(_state(part))


def _name(code: Any) -> str:
    """Code made by ``exec``, or wrapped around ours, can claim any name. So the name must lead back to it."""
    module = getattr(code, "__module__", None) or ""
    if module.partition(".")[0] not in _VERSIONED:
        raise NoFingerprint
    found: Any = sys.modules.get(module)
    for part in code.__qualname__.split("."):
        found = getattr(found, part, None)
    if found is not code and getattr(found, "__wrapped__", None) is not code and code is not types.NoneType:
        raise NoFingerprint
    return f"{module}.{code.__qualname__}"


def _state(part: Any) -> Any:
    if dataclasses.is_dataclass(part):
        return [getattr(part, field.name) for field in dataclasses.fields(part)]
    # Methods and the like keep their state out of sight.
    if type(part) is not object and (type(part).__module__ == "builtins" or not hasattr(part, "__dict__")):
        raise NoFingerprint
    return sorted(getattr(part, "__dict__", {}).items())
