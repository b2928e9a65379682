"""Any value or part to and from the plain tables of a model file, driven by the part's own fields."""

import contextlib
import datetime
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, check_keys, placed
from jaxepi.core.parts import Part, Unsaved, is_function, is_ours, names_read, saved_as, tagged
from jaxepi.core.priors import prior_as_table
from jaxepi.core.words import describe, time_text
from jaxepi.data.model_files.priors import decode_numbers, decode_prior

_STAND_IN_KEYS = ("unsaved", "reads")


class NotPlain(Exception):
    """A setting is code, which no file holds."""


def encode(value: Any) -> Any:
    """A number, a prior, a part or a collection of them, as a file holds it."""
    if isinstance(value, Part):
        return _encode_part(value)
    if isinstance(value, Distribution):
        return prior_as_table(value) or _stand_in(value)
    if isinstance(value, list | tuple):
        return [encode(member) for member in value]
    if hasattr(value, "items"):
        return {"by_group": {str(name): encode(member) for name, member in value.items()}}
    if is_function(value):
        return _stand_in(value)
    return value if isinstance(value, str) else np.asarray(value, float).tolist()


def decode(spec: Any, where: str) -> Any:
    """The inverse of ``encode``, for a parameter. Errors name the place ``where``."""
    if isinstance(spec, list):
        return [decode(member, where) for member in spec]
    if not isinstance(spec, Mapping):
        return decode_numbers(spec, where)
    if "by_group" in spec:
        check_keys(spec, ["by_group"], where)
        check_keys(spec["by_group"], spec["by_group"], where)
        return {name: decode(member, f"{where}.{name}") for name, member in spec["by_group"].items()}
    if "distribution" in spec:
        return decode_prior(spec, where)
    return decode_part("value", spec, where, others=("distribution", "by_group"))


def decode_part(family: str, spec: Any, where: str, others: tuple[str, ...] = ()) -> Any:
    """The part of a family whose tag is in a table, or else its stand-in. ``others`` are further keys to suggest."""
    check_keys(spec, spec, where)
    table = {key: value for key, value in spec.items() if key not in _STAND_IN_KEYS}
    kinds = [kind for tag, kind in tagged(family).items() if tag in table]
    # One part's tag may be a field of another, so the first that takes all the keys is meant.
    fitting = [kind for kind in kinds if _takes(kind, table)]
    if "unsaved" in spec and not fitting:
        return Unsaved(str(spec["unsaved"]), tuple(map(str, spec.get("reads", ()))))
    if not kinds:
        keys = ", ".join([*others, *tagged(family)])
        raise InputError(f"{where}: a table needs one of the keys {keys}; this has {', '.join(spec) or 'none'}.")
    kind = (fitting or kinds)[0]
    with placed(where):
        arguments = kind.from_table(table)
    decoded = decode_fields(kind, arguments, where, table)
    with placed(where):
        return kind(**decoded)


def encode_fields(part: Part) -> dict[str, Any]:
    """A part's arguments as plain values, but for those that are ``None``."""
    given = {name: value for name, value in part.as_arguments().items() if value is not None}
    return {name: _plain(value) if name in part.settings else encode(value) for name, value in given.items()}


def decode_fields(kind: type[Part], arguments: Mapping[str, Any], where: str, table: Any = None) -> dict[str, Any]:
    """The inverse of ``encode_fields``. An argument that is no key of the ``table`` stands under the tag."""
    decoded = {}
    for name, spec in arguments.items():
        place = f"{where}.{name}" if table is None or name in table else f"{where}.{kind.tag}"
        if name in kind.settings or (name in kind.families and isinstance(spec, str)):
            decoded[name] = spec
        elif name in kind.families:
            decoded[name] = decode_part(kind.families[name], spec, place)
        else:
            decoded[name] = decode(spec, place)
    return decoded


def _encode_part(part: Part) -> dict[str, Any]:
    kind = saved_as(part)
    if kind is not None:
        with contextlib.suppress(NotPlain):
            table = kind.to_table(encode_fields(part))
            # A user's class may be absent when the file is opened.
            return table if is_ours(kind) else table | _stand_in(part)
    return _stand_in(part)


def _stand_in(value: Any) -> dict[str, Any]:
    names = list(names_read(value))
    return {"unsaved": describe(value)} | ({"reads": names} if names else {})


def _takes(kind: type[Part], table: Mapping[str, Any]) -> bool:
    try:
        kind.from_table(table)
    except InputError:
        return False
    return True


def _plain(setting: Any) -> Any:
    if isinstance(setting, str | bool | None):
        return setting
    if isinstance(setting, Real):
        return int(setting) if isinstance(setting, Integral) else float(setting)
    if isinstance(setting, datetime.date | np.datetime64):
        return time_text(setting)
    if isinstance(setting, Mapping):
        return {str(key): _plain(member) for key, member in setting.items()}
    if isinstance(setting, np.generic | np.ndarray):
        return _plain(setting.tolist())
    if np.iterable(setting):
        return [_plain(member) for member in setting]
    raise NotPlain
