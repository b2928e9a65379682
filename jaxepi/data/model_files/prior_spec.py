"""Parameters to and from the plain tables of a model file. Nothing in them is evaluated."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.formula import Formula
from jaxepi.core.observations import Delay
from jaxepi.core.person_parts import PerPerson
from jaxepi.core.rates import (
    DatedValues,
    Forced,
    Holiday,
    PerGroup,
    Pooled,
    RandomWalk,
    Seasonal,
    Steps,
    Unsaved,
    names_read,
)
from jaxepi.data.series.covariates import Covariate, as_mapping, describe_covariate

_FAMILIES = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Normal": ("loc", "scale"),
    "TruncatedNormal": ("loc", "scale", "low", "high"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_KINDS = (
    "distribution",
    "formula",
    "covariate",
    "random_walk",
    "steps",
    "seasonal",
    "holiday",
    "pooled",
    "per_group",
    "by_group",
    "mean",
)
_WALK_SHAPE = ("toward", "persistence", "momentum")
_WALK_OPTIONS = ("tails", "smooth", "toward_r")
_COVARIATE_OPTIONS = list(inspect.signature(Covariate).parameters)[1:]


def check_keys(table: Any, valid: Iterable[str], where: str, required: Iterable[str] = ()) -> None:
    """Refuse anything but a table, and a misspelt or absent key."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where}: expected a table of keys and values, not {table!r}.")
    for key in table:
        if key not in valid:
            raise unknown_name("key", key, valid, where)
    for key in required:
        if key not in table:
            raise InputError(f"{where}: {key!r} is missing.")


@contextmanager
def placed(where: str) -> Iterator[None]:
    """Errors within say where in the file they arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def decode_numbers(spec: Any, where: str) -> Any:
    """A number, a fraction written as text such as "1/5", or nested lists of them."""
    if isinstance(spec, list):
        return [decode_numbers(item, where) for item in spec]
    try:
        if isinstance(spec, str) and len(spec) < 40:
            top, _, bottom = spec.partition("/")
            spec = Fraction(float(top)) / Fraction(float(bottom or 1))
        if isinstance(spec, Real) and not isinstance(spec, bool) and math.isfinite(spec):
            return float(spec)
    except (ValueError, ZeroDivisionError, OverflowError):
        pass
    hint = ' Write a formula as { formula = "..." }.' * (isinstance(spec, str) and bool(set(spec) & set("*/+(")))
    raise InputError(f'{where}: expected a number or a fraction such as "1/5", not {spec!r}.{hint}')


def decode_parameter(spec: Any, where: str) -> Any:
    """The parameter that a value in a model file describes."""
    if isinstance(spec, list):
        return [decode_parameter(item, where) for item in spec]
    if not isinstance(spec, Mapping):
        return decode_numbers(spec, where)
    if "unsaved" in spec:
        return Unsaved(str(spec["unsaved"]), tuple(map(str, spec.get("reads", ()))))
    kind = next((kind for kind in _KINDS if kind in spec), None)

    def part(key: str) -> Any:
        return decode_parameter(spec[key], f"{where}.{key}") if key in spec else None

    def members(key: str) -> dict[str, Any]:
        check_keys(spec[key], spec[key], f"{where}.{key}")
        return {name: decode_parameter(value, f"{where}.{name}") for name, value in spec[key].items()}

    match kind:
        case "distribution":
            return _decode_distribution(spec, where)
        case "random_walk":
            check_keys(spec, (kind, "every", "scale", "common", *_WALK_SHAPE, *_WALK_OPTIONS), where)
            shape = {key: part(key) for key in _WALK_SHAPE} | {key: spec[key] for key in _WALK_OPTIONS if key in spec}
            return RandomWalk(part(kind), spec.get("every", 7), part("scale"), part("common"), **shape)
        case "pooled":
            check_keys(spec, (kind, "spread"), where)
            return Pooled(part(kind), part("spread"))
        case "formula":
            check_keys(spec, [kind], where)
            with placed(where):
                return Formula(spec[kind])
        case "covariate":
            check_keys(spec, (kind, *_COVARIATE_OPTIONS), where)
            with placed(where):
                return Covariate(spec[kind], **{key: value for key, value in spec.items() if key != kind})
        case "steps":
            check_keys(spec, (kind, "initial"), where, ["initial"])
            return Steps(part("initial"), members(kind))
        case "seasonal":
            check_keys(spec, (kind, "amplitude", "peak", "period"), where, ["amplitude", "peak"])
            return Seasonal(part(kind), part("amplitude"), spec["peak"], spec.get("period", 365.25))
        case "holiday":
            check_keys(spec, (kind, "factor", "first", "last"), where, ["factor"])
            return Holiday(part(kind), part("factor"), **{key: spec[key] for key in ("first", "last") if key in spec})
        case "mean":
            check_keys(spec, (kind, "sd", "longest"), where, ["sd"])
            return Delay(part(kind), part("sd"), spec.get("longest"))
        case "per_group" | "by_group":
            check_keys(spec, [kind], where)
            return PerGroup(part(kind)) if kind == "per_group" else members(kind)
    raise InputError(
        f"{where}: a table needs one of the keys {', '.join(_KINDS)}; this has {', '.join(spec) or 'none'}."
    )


def encode_parameter(parameter: Any) -> Any:
    """The inverse of ``decode_parameter``."""
    match parameter:
        case dist.Distribution():
            return _encode_distribution(parameter)
        case RandomWalk(initial, every, scale, common):
            optional = _encoded(
                scale=scale,
                common=common,
                toward=parameter.toward,
                persistence=parameter.persistence,
                momentum=parameter.momentum,
                tails=parameter.tails or None,
                toward_r=parameter.toward_r,
            )
            optional |= {"smooth": True} if parameter.smooth else {}
            return {"random_walk": encode_parameter(initial), "every": int(every), **optional}
        case Pooled(centre, spread):
            return _encoded(pooled=centre, spread=spread)
        case Formula(expression):
            return {"formula": expression} if isinstance(expression, str) else unsaved(str(parameter), parameter)
        case DatedValues():
            options = {key: getattr(parameter, key) for key in ("gaps", "before", "after")}
            return {"covariate": as_mapping(parameter)} | {key: x for key, x in options.items() if x is not None}
        case Steps(initial, changes):
            steps = {time_text(time): encode_parameter(value) for time, value in changes.items()}
            return {"initial": encode_parameter(initial), "steps": steps}
        case Seasonal(base, amplitude, peak, period):
            cycle = {
                "amplitude": encode_parameter(amplitude),
                "peak": time_text(peak),
                "period": float(period),
            }
            return {"seasonal": encode_parameter(base), **cycle}
        case Delay(mean, sd, longest):
            return _encoded(mean=mean, sd=sd) | ({} if longest is None else {"longest": int(longest)})
        case Holiday(base, factor, first, last):
            return _encoded(holiday=base, factor=factor) | {"first": first, "last": last}
        case PerGroup(prior):
            return {"per_group": encode_parameter(prior)}
        case PerPerson(centre, _):
            return {"unsaved": f"for each person, around {describe_parameter(centre)}"}
        case Unsaved(description):
            return unsaved(description, parameter)
        case Forced(base, function):
            name = getattr(function, "__name__", type(function).__name__)
            return unsaved(f"{describe_parameter(base)} times the function {name}", base)
        case list() | tuple():
            return [encode_parameter(item) for item in parameter]
    if hasattr(parameter, "items"):
        return {"by_group": {str(name): encode_parameter(value) for name, value in parameter.items()}}
    return encode_parameter(Forced(1.0, parameter)) if callable(parameter) else np.asarray(parameter, float).tolist()


def unsaved(description: str, part: Any) -> dict[str, Any]:
    """What a file holds of a part that it cannot hold whole."""
    return {"unsaved": description} | ({"reads": list(names)} if (names := names_read(part)) else {})


def _encoded(**parts: Any) -> dict[str, Any]:
    return {key: encode_parameter(part) for key, part in parts.items() if part is not None}


def time_text(time: Any) -> str:
    """A date or day number as a model file holds it."""
    return f"{time:.0f}" if isinstance(time, Real) else time if isinstance(time, str) else str(time)[:10]


def _decode_distribution(spec: Mapping[str, Any], where: str) -> dist.Distribution:
    family = str(spec["distribution"])
    if family not in _FAMILIES:
        raise unknown_name("distribution", family, _FAMILIES, where)
    names = _FAMILIES[family]
    if family == "LogNormal" and "median" in spec:
        names = ("median", "scale")
    elif family in ("Gamma", "Beta") and "mean" in spec:
        names = ("mean", "sd")
    check_keys(spec, ("distribution", *names), where, names[:2])
    numbers = {name: decode_numbers(spec[name], f"{where}.{name}") for name in names if name in spec}
    try:
        given = {name: np.asarray(value, float) for name, value in numbers.items()}
        if any(np.any(given[name] <= 0) for name in given.keys() - {"loc", "low", "high"}):
            raise ValueError("scales, rates, medians and means are positive")
        if np.any(given.get("low", -np.inf) >= given.get("high", np.inf)):
            raise ValueError("low is below high")
        return getattr(dist, family)(**_natural(family, given), validate_args=True)
    except ValueError as error:
        raise InputError(f"{where}: {family} cannot have {numbers} ({error}).") from None


def _natural(family: str, given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """numpyro's own parameters, from a median or from a mean and standard deviation."""
    if "median" in given:
        return {"loc": np.log(given["median"]), "scale": given["scale"]}
    if "mean" not in given:
        return given
    mean, variance = given["mean"], given["sd"] ** 2
    if family == "Gamma":
        return {"concentration": mean**2 / variance, "rate": mean / variance}
    total = mean * (1 - mean) / variance - 1
    return {"concentration1": mean * total, "concentration0": (1 - mean) * total}


def _encode_distribution(prior: dist.Distribution) -> dict[str, Any]:
    shape = prior.batch_shape
    core = prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior
    family, values = type(core).__name__, {}
    if isinstance(core, _TRUNCATED) and type(core.base_dist) is dist.Normal:
        bounds = [name for name in ("low", "high") if name in inspect.signature(type(core).__init__).parameters]
        family = "TruncatedNormal"
        values = {"loc": core.base_dist.loc, "scale": core.base_dist.scale} | {
            name: getattr(core, name) for name in bounds
        }
    elif family in _FAMILIES and type(core) is getattr(dist, family):
        values = {name: getattr(core, name) for name in _FAMILIES[family]}
    if not values:
        return {"unsaved": f"a {family} prior"}
    arrays = {name: np.broadcast_to(np.asarray(value, float), shape) for name, value in values.items()}
    return {"distribution": family} | {
        name: array.tolist() for name, array in arrays.items() if np.isfinite(array).all()
    }


def describe_parameter(parameter: Any) -> str:
    """A parameter in words."""
    return _in_words(encode_parameter(parameter))


def _in_words(spec: Any) -> str:
    if isinstance(spec, list):
        return f"[{', '.join(map(_in_words, spec[:8]))}{', ...' if len(spec) > 8 else ''}]"
    if not isinstance(spec, dict):
        return f"{spec:,.0f}" if abs(spec) >= 1000 else f"{spec:.4g}"
    if "distribution" in spec:
        arguments = ", ".join(f"{key} {_in_words(value)}" for key, value in spec.items() if key != "distribution")
        return f"{spec['distribution']}({arguments})"
    if "mean" in spec:
        return f"a gamma distribution with mean {_in_words(spec['mean'])} and sd {_in_words(spec['sd'])}"
    if "random_walk" in spec:
        scale = f", by a log standard deviation of {_in_words(spec['scale'])}" if "scale" in spec else ""
        scale += f", and by {_in_words(spec['common'])} in all groups together" if "common" in spec else ""
        scale += f", reverting toward {_in_words(spec['toward'])}" if "toward" in spec else ""
        scale += f", reverting in forecasts to where R is {spec['toward_r']:g}" if "toward_r" in spec else ""
        scale += f", with a persistence of {_in_words(spec['persistence'])}" if "persistence" in spec else ""
        scale += f", with a momentum of {_in_words(spec['momentum'])}" if "momentum" in spec else ""
        scale += f", with tails of {spec['tails']:g}" if "tails" in spec else ""
        kind = "a continuous random walk" if spec.get("smooth") else "a random walk"
        return f"{kind} from {_in_words(spec['random_walk'])} that steps every {spec['every']} days{scale}"
    if "pooled" in spec:
        spread = f", with a spread of {_in_words(spec['spread'])}" if "spread" in spec else ""
        return f"each group's own, drawn around a centre of {_in_words(spec['pooled'])}{spread}"
    if "formula" in spec or "covariate" in spec:
        return spec["formula"] if "formula" in spec else describe_covariate(Covariate(spec["covariate"]))
    if "steps" in spec:
        changes = ", ".join(f"{_in_words(value)} from {time}" for time, value in spec["steps"].items())
        return f"{_in_words(spec['initial'])}, then {changes}"
    if "seasonal" in spec:
        cycle = (
            f"a {spec['period']:g}-day cycle of amplitude {_in_words(spec['amplitude'])} that peaks on {spec['peak']}"
        )
        return f"{_in_words(spec['seasonal'])}, times {cycle}"
    if "holiday" in spec:
        return f"{_in_words(spec['holiday'])}, times {_in_words(spec['factor'])} from {spec['first']} to {spec['last']}"
    if "by_group" in spec:
        return ", ".join(f"{_in_words(value)} in {name}" for name, value in spec["by_group"].items())
    return f"{_in_words(spec['per_group'])} in each group" if "per_group" in spec else spec["unsaved"]
