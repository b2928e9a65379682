"""The two ways in which people move between compartments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

from jaxepi.core.errors import InputError, unknown_name

Coefficient = str | float
"""A number, or the name of a parameter that supplies one."""

Channel = Literal["contact", "group", "outside"]
Weighted = tuple[tuple[str, Coefficient], ...]

REST = "rest"
"""As a branch's probability: whatever the other branches leave."""


@dataclass(frozen=True, init=False)
class Transition:
    """A move at a hazard per person: ``flow = rate * source``.

    Args:
        source: The compartment that people leave.
        target: Where they go, or branches with probabilities: ``{"I": "p", "A": "rest"}``.
        rate: The hazard per day, as a parameter's name or a number.
    """

    source: str
    branches: Weighted
    rate: Coefficient

    def __init__(self, source: str, target: str | Mapping[str, Coefficient], rate: Coefficient) -> None:
        _set_route(self, source, target, rate)


@dataclass(frozen=True, init=False)
class Infection:
    """A move at a hazard that grows with infectious contacts.

    In group k, with mixing matrix M and constant group sizes N (Han et al., equation 3.1)::

        hazard_k = rate_k * sum_j M_kj * sum_c weight_c * X_cj / N_j

    Args:
        source: The susceptible compartment.
        target: Where the newly infected go, or branches with probabilities.
        by: The infectious compartments: one name, several, or names with relative infectiousness.
        rate: The population's transmission rate per day, as a parameter's name or a number.
        channel: ``"contact"`` mixes groups through M. ``"group"`` stays within a person's own group.
            ``"outside"`` is importation, at ``rate`` whoever is infectious; it takes no ``by``.
    """

    source: str
    branches: Weighted
    rate: Coefficient
    by: Weighted
    channel: Channel

    def __init__(
        self,
        source: str,
        target: str | Mapping[str, Coefficient],
        by: str | Sequence[str] | Mapping[str, Coefficient] = (),
        *,
        rate: Coefficient,
        channel: Channel = "contact",
    ) -> None:
        _set_route(self, source, target, rate)
        where = f"infection of {source}"
        if channel not in get_args(Channel):
            raise unknown_name("channel", channel, get_args(Channel), where)
        if not isinstance(by, str | Sequence | Mapping):
            raise InputError(f"{where}: 'by' must name the infectious compartments, not {by!r}.")
        names = [by] if isinstance(by, str) else by
        weights = names if isinstance(names, Mapping) else {_name(name): 1.0 for name in names}
        if bool(weights) == (channel == "outside"):
            raise InputError(f"{where}: name the infectious compartments with 'by', unless channel is 'outside'.")
        object.__setattr__(self, "by", _weighted(weights, where))
        object.__setattr__(self, "channel", channel)


Flow = Transition | Infection


def _set_route(flow: Flow, source: str, target: str | Mapping[str, Coefficient], rate: Coefficient) -> None:
    where = f"flow from {_name(source)}"
    branches = _weighted(target if isinstance(target, Mapping) else {_name(target): 1.0}, where)
    if source in dict(branches):
        raise InputError(f"{where}: a flow cannot lead back to its own source.")
    shares = [share for _, share in branches]
    known = sum(share for share in shares if not isinstance(share, str))
    if shares.count(REST) > 1 or known > 1 + 1e-9:
        raise InputError(f"{where}: the branches' probabilities add up to more than 1.")
    if REST not in shares and (any(isinstance(share, str) for share in shares) or known < 1 - 1e-9):
        raise InputError(f"{where}: the branches' probabilities must add up to 1; give one of them as 'rest'.")
    object.__setattr__(flow, "source", source)
    object.__setattr__(flow, "branches", branches)
    object.__setattr__(flow, "rate", _coefficient(rate, where))


def _weighted(weights: Mapping[str, Coefficient], where: str) -> Weighted:
    return tuple((_name(name), _coefficient(weight, where)) for name, weight in weights.items())


def _name(name: object) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{name!r} cannot be a name: use letters, digits and underscores, such as 'I_mild'.")
    return name


def _coefficient(value: object, where: str) -> Coefficient:
    if isinstance(value, str):
        return _name(value)
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{where}: expected a parameter's name or a number of 0 or more, not {value!r}.")
    return float(value)
