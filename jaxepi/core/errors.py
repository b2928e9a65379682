"""The errors and the warning that jaxepi raises."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_MOST_NAMES_LISTED = 30


class JaxepiError(Exception):
    """Base of every error that jaxepi raises on purpose."""


class InputError(JaxepiError, ValueError):
    """A model, file or argument is wrong. The message names the cause and the remedy."""


class NumericalError(JaxepiError, ArithmeticError):
    """A solver or filter failed on the values that it was given."""


class JaxepiWarning(UserWarning):
    """Something was assumed or left out, or a result should not be trusted.

    Attributes:
        finding: The ``Finding`` that it tells of.
    """

    finding: Any = None


def listing(names: Iterable[object], most: int = _MOST_NAMES_LISTED) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def unknown_name(kind: str, name: object, valid: Iterable[object], where: str = "") -> InputError:
    """The error for a misspelt name: it offers the closest valid one and lists the rest."""
    choices = [str(choice) for choice in valid]
    closest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {closest[0]!r}?" if closest else ""
    prefix = f"{where}: " if where else ""
    return InputError(f"{prefix}there is no {kind} {name!r}.{hint} Choose from: {listing(choices) or '(none)'}.")


def check_keys(table: Any, valid: Iterable[str], where: str, required: Iterable[str] = ()) -> None:
    """Refuse anything but a table, and a misspelt or absent key."""
    prefix = f"{where}: " if where else ""
    if not isinstance(table, Mapping):
        raise InputError(f"{prefix}expected a table of keys and values, not {table!r}.")
    for key in table:
        if key not in valid:
            raise unknown_name("key", key, valid, where)
    for key in required:
        if key not in table:
            raise InputError(f"{prefix}{key!r} is missing.")


@contextmanager
def placed(where: str) -> Iterator[None]:
    """Errors within say where in the file they arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
