"""A user's function as it is at one moment.

JAX remembers a function by its identity, and so keeps the constants of its first call. In a notebook those change.
"""

import builtins
import hashlib
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax

from jaxepi.core.errors import InputError

Probe = Callable[[Callable[..., Any], jax.Array], Any]
"""Calls a function on arguments that it makes from one number, and returns arrays."""

_JITTED: Any = type(jax.jit(abs))


class Snapshot:
    """It keeps the names that the function reads, and equals another only if both compute the same."""

    def __init__(self, function: Callable[..., Any], probe: Probe) -> None:
        self.__wrapped__, self._probe = function, probe
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._copy = _with_own_names(function, {})
        self._digest = self._computation()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Run the function. This happens only while JAX traces, so it can afford to look for changes."""
        if self._digest is not None and self._computation() not in (self._digest, None):
            raise InputError(
                f"Something that the function {self.__name__} reads has been changed in place since this result was "
                "made, so the two no longer go together. Change it back, or run the model again."
            )
        return self._copy(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self._digest is None:
            return self is other
        return self.__wrapped__ is other.__wrapped__ and self._digest == other._digest

    def __hash__(self) -> int:
        return hash((id(self.__wrapped__), self._digest))

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.__wrapped__, self._probe)

    def _computation(self) -> bytes | None:
        """A digest of all that it computes, constants included; or none if it reads what JAX is tracing."""
        # A thread of its own is free of whatever trace or settings of JAX this one is within.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(self._lowered_digest).result()

    def _lowered_digest(self) -> bytes | None:
        with suppress(Exception), jax.enable_x64():  # A faulty function is reported where it is first needed.
            text = jax.jit(lambda number: self._probe(self._copy, number)).lower(1.0).as_text()
            # A call back to Python is written with an address that changes.
            return None if "callback" in text else hashlib.sha256(text.encode()).digest()
        return None


def _with_own_names(function: Any, copies: dict[int, Any]) -> Any:
    """A copy whose globals and closure stay as they are now, as do those of its helpers in the same module."""
    function = _without_jit(function)
    if not isinstance(function, types.FunctionType):
        return function
    if id(function) in copies:
        return copies[id(function)]

    def kept(value: Any) -> Any:
        plain = _without_jit(value)
        is_helper = isinstance(plain, types.FunctionType) and plain.__globals__ is function.__globals__
        return _with_own_names(value, copies) if is_helper else value

    names = {"__builtins__": function.__globals__.get("__builtins__", builtins)}
    cells = [types.CellType() for _ in function.__closure__ or ()]
    copy = types.FunctionType(function.__code__, names, function.__name__, function.__defaults__, tuple(cells))
    copy.__kwdefaults__, copies[id(function)] = function.__kwdefaults__, copy
    read = {"__name__", *_names_in(function.__code__)}
    names |= {name: kept(value) for name, value in list(function.__globals__.items()) if name in read}
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is empty.
            cell.cell_contents = kept(original.cell_contents)
    return copy


def _without_jit(function: Any) -> Any:
    """``jax.jit`` would remember the constants of the first call. It changes nothing else here."""
    return function.__wrapped__ if type(function) is _JITTED else function


def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
