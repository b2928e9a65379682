"""What every part of a model shares: its fields, its words, and its tag in a file."""

import abc
import copy
import dataclasses
import enum
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar, TypeGuard, TypeVar

from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, check_keys, listing
from jaxepi.core.words import describe

Kind = TypeVar("Kind")

_TAGGED: dict[str, dict[str, type["Part"]]] = defaultdict(dict)
_RESERVED_TAGS = ("unsaved", "by_group", "distribution")


class Variation(enum.IntEnum):
    """How a value changes: never, from day to day, within a day, or with the compartments too."""

    NONE = 0
    DAILY = 1
    CONTINUOUS = 2
    STATE = 3


class Part(abc.ABC):  # noqa: B024 (Each family has its own abstract methods.)
    """The base of forms of parameter, observations, noises and engines. Write each as a frozen dataclass.

    Attributes:
        tag: Its key in model files and saved fits, under which its first field stands. A fit of a part with no tag
            still opens, but needs the part again to run.
        settings: The fields that hold plain values. The others hold numbers, priors or parts.
        family: The parts among which its tag is looked up.
        families: For any field that holds a part of another family, that family.
        variation: How it changes over time, whatever its fields hold.
    """

    tag: ClassVar[str | None] = None
    settings: ClassVar[tuple[str, ...]] = ()
    family: ClassVar[str] = "value"
    families: ClassVar[Mapping[str, str]] = {}
    variation: ClassVar[Variation] = Variation.NONE

    def __init_subclass__(cls) -> None:
        tag = vars(cls).get("tag")
        if tag is None:
            return
        # A notebook may define a class again, so only our own tags are taken for good.
        holder = _TAGGED[cls.family].get(tag)
        if not is_ours(cls) and (tag in _RESERVED_TAGS or (holder is not None and is_ours(holder))):
            raise InputError(f"{cls.__name__} cannot have the tag {tag!r}, which jaxepi uses. Choose another.")
        _TAGGED[cls.family][tag] = cls

    def describe(self) -> str:
        """The part in words, for reports. By default, its class and its fields."""
        given = {name: value for name, value in self.as_arguments().items() if value is not None}
        words = [f"{name} {describe(value)}" for name, value in given.items()]
        return f"{type(self).__name__}({', '.join(words)})"

    def inner(self) -> dict[str, Any]:
        """The fields that are no settings."""
        return {name: value for name, value in vars(self).items() if name not in self.settings}

    def names_read(self) -> tuple[str, ...]:
        """The names that it looks up itself, as a formula does."""
        return ()

    def as_arguments(self) -> dict[str, Any]:
        """The keyword arguments that make it again."""
        if not dataclasses.is_dataclass(self):
            return dict(vars(self))
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}

    @classmethod
    def to_table(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """Its arguments under the keys of a model file."""
        first = next(iter(inspect.signature(cls).parameters), None)
        others = {name: value for name, value in arguments.items() if name != first}
        return {str(cls.tag): arguments.get(str(first), True)} | others

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of ``to_table``. It refuses a key that is misspelt or absent."""
        accepted = list(inspect.signature(cls).parameters.values())
        required = [other.name for other in accepted[1:] if other.default is other.empty]
        check_keys(table, [str(cls.tag), *(other.name for other in accepted[1:])], "", required)
        arguments = dict(table)
        tagged_value = arguments.pop(str(cls.tag))
        # A tag that is only true names the part, and gives no value.
        if accepted and (tagged_value is not True or accepted[0].name in cls.settings):
            arguments[accepted[0].name] = tagged_value
        return arguments


@dataclasses.dataclass(frozen=True)
class Unsaved(Part):
    """Stands for a part that a file could not hold, and for the ``names`` that it reads."""

    description: str
    names: tuple[str, ...] = ()

    settings = ("description", "names")

    def describe(self) -> str:
        return self.description

    def names_read(self) -> tuple[str, ...]:
        return self.names


def tagged(family: str) -> Mapping[str, type[Any]]:
    """The classes of a family, by tag."""
    return _TAGGED[family]


def is_ours(code: Any) -> bool:
    """Whether a class or a function is jaxepi's own."""
    return str(getattr(code, "__module__", "")).startswith("jaxepi.")


def saved_as(part: Part) -> type[Part] | None:
    """The class whose tag a part has. A subclass shares its parent's only if it behaves the same."""
    kind = type(part)
    owner = next((base for base in kind.__mro__ if vars(base).get("tag")), None)
    if owner is None or owner is kind:
        return owner
    behaviour = [name for name in dir(owner) if not name.startswith("_") and name not in vars(part)]
    alike = all(inspect.getattr_static(kind, name) is inspect.getattr_static(owner, name) for name in behaviour)
    return owner if alike and part.as_arguments().keys() <= inspect.signature(owner).parameters.keys() else None


def checked_part(given: Any, kind: type, argument: str) -> Any:
    """An instance of an interface; or else an error that names what it lacks."""
    if isinstance(given, kind):
        return given
    if inspect.isclass(given) and issubclass(given, kind):
        raise InputError(f"{argument} is the class {given.__name__}. Give an instance, as in {given.__name__}().")
    absent = sorted(name for name in getattr(kind, "__abstractmethods__", ()) if not hasattr(given, name))
    lacks = f", which also lacks {listing(absent)}" if absent else ""
    raise InputError(f"{argument} must be of a subclass of {kind.__name__}, and not a {type(given).__name__}{lacks}.")


def is_function(value: Any) -> TypeGuard[Callable[..., Any]]:
    """Whether a value is a bare function. Priors can be called too."""
    return callable(value) and not isinstance(value, Distribution | Part)


def parts_of(described: Any) -> Iterator[Any]:
    """A parameter, an observation or a collection of them, and then everything within it."""
    yield described
    for _, member in _members(described):
        if not isinstance(member, str | Real | None):
            yield from parts_of(member)


def names_read(described: Any) -> tuple[str, ...]:
    """The names in all the formulas within something."""
    parts = [part for part in parts_of(described) if isinstance(part, Part)]
    return tuple(dict.fromkeys(name for part in parts for name in part.names_read()))


def map_parts(change: Callable[[Part], Part], described: Any) -> Any:
    """Something with each part within it changed. What has no change stays the same object."""
    before = dict(_members(described))
    after = {key: map_parts(change, member) for key, member in before.items()}
    changed = {key: member for key, member in after.items() if member is not before[key]}
    if isinstance(described, Part):
        return change(altered(described, **changed) if changed else described)
    if not changed:
        return described
    return list(after.values()) if isinstance(described, list | tuple) else after


def altered(frozen: Kind, **changes: Any) -> Kind:
    """A copy of a frozen object with some attributes changed. Its constructor does not run."""
    changed = copy.copy(frozen)
    vars(changed).update(changes)
    return changed


def _members(described: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(described, Part):
        return described.inner().items()
    if isinstance(described, list | tuple):
        return enumerate(described)
    return described.items() if hasattr(described, "items") else ()
