"""How much of each of the last counts is in so far."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxepi.binding.numbers import known_numbers
from jaxepi.binding.parameters.builder import ValueBuilder
from jaxepi.binding.population.delays import build_delay, delay_probabilities, lags_of
from jaxepi.core.delays import Delay
from jaxepi.core.errors import InputError
from jaxepi.data.series.counts import Counts
from jaxepi.models.population.delays import KnownShares, LearntShares, Shares, SharesByDelay

_MOST_SHARE = 2.0


def build_completeness(given: Any, name: str, counts: Counts, build: ValueBuilder) -> Shares | None:
    """Shares by row, as they are ``given`` or else were learnt. ``None`` if the counts are taken as complete."""
    site, what = f"{name}_completeness", f"The completeness of {name}"
    if given is None:
        return None if counts.log_shares is None else LearntShares(site, counts.log_shares[0], counts.log_shares[1:])
    if isinstance(given, Delay):
        return SharesByDelay(build_delay(given, site, what, build), _in_time(counts, lags_of(given, what)))
    return KnownShares(known_shares(given, counts, what)[:, None])


def known_shares(given: Any, counts: Counts, what: str) -> Float[np.ndarray, " row"]:
    """From the shares of the last rows, or from the distribution of a delay."""
    if isinstance(given, dist.Distribution):
        if isinstance(given, dist.Beta):
            raise InputError(
                f"{what} is a list of shares or a distribution of days, and a Beta is neither. Use a Delay."
            )
        probabilities = delay_probabilities(given, what)
        return _in_time(counts, len(probabilities)) @ probabilities
    shares = np.atleast_1d(known_numbers(given, what))
    if shares.ndim > 1 or not shares.size or shares.max() > _MOST_SHARE or shares.min() <= 0:
        raise InputError(f"{what} is a list of shares above 0, such as [0.9, 0.6, 0.2], and not {given!r}.")
    if (
        len(shares) > 1
        and np.argmax(np.abs(np.log(shares))) == 0
        and np.all(np.diff(np.abs(np.log(shares))) <= 0)
        and np.ptp(shares)
    ):
        raise InputError(
            f"{what} is in order of date, so the latest count's share comes last: {shares[::-1].tolist()}."
        )
    return np.append(np.ones(len(counts.values)), shares)[-len(counts.values) :]


def _in_time(counts: Counts, lags: int) -> Float[np.ndarray, "row lag"]:
    """The share of each row's days that a case with each delay has had time to show from."""
    today = counts.last_days[-1] if counts.as_of is None else counts.as_of
    spans = counts.spans.min(axis=1)[:, None]
    return np.clip(((today - counts.last_days)[:, None] + spans - np.arange(lags)) / spans, 0, 1)
