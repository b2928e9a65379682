"""Numbers and priors from the plain values of a model file. Nothing in them is evaluated."""

import math
from collections.abc import Mapping
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxepi.core.errors import InputError, check_keys, unknown_name
from jaxepi.core.priors import FAMILIES

_LONGEST_FRACTION = 40


def decode_numbers(spec: Any, where: str) -> Any:
    """A number, a fraction written as text such as "1/5", or nested lists of them."""
    if isinstance(spec, list):
        return [decode_numbers(item, where) for item in spec]
    try:
        if isinstance(spec, str) and len(spec) < _LONGEST_FRACTION:
            top, _, bottom = spec.partition("/")
            spec = Fraction(float(top)) / Fraction(float(bottom or 1))
        if isinstance(spec, Real) and not isinstance(spec, bool) and math.isfinite(spec):
            return float(spec)
    except (ValueError, ZeroDivisionError, OverflowError):
        pass
    hint = ' Write a formula as { formula = "..." }.' if isinstance(spec, str) and bool(set(spec) & set("*/+(")) else ""
    raise InputError(f'{where}: expected a number or a fraction such as "1/5", not {spec!r}.{hint}')


def decode_prior(spec: Mapping[str, Any], where: str) -> dist.Distribution:
    """The prior that a table names under ``distribution``."""
    family = str(spec["distribution"])
    if family not in FAMILIES:
        raise unknown_name("distribution", family, FAMILIES, where)
    names = FAMILIES[family]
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
