"""Positive tests among those who come to be tested."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.binding.observations.base import Observation
from jaxepi.binding.observations.slot import StreamSlot
from jaxepi.binding.observations.tests_done import beside_tests
from jaxepi.binding.timeline import Timeline
from jaxepi.core.errors import InputError
from jaxepi.core.rates import Parameter, Scalar
from jaxepi.data.series.counts import Counts, place_of
from jaxepi.models.parameters import Daily, Value
from jaxepi.models.population.positive_tests import Screening
from jaxepi.models.population.quantities import Quantity

_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class PositiveTests(Observation):
    """Counts of positive tests, true and false (Tan et al., equations 8 to 16).

    Each day a share e1 of people without symptoms is tested, and ``symptomatic_ratio * e1`` of those with
    them. The disease's roles say who is infected, symptomatic and dead. See ``Observation`` for the other
    keyword arguments; the paper has ``noise="binomial"``.

    Args:
        sensitivity: The chance that an infected person tests positive.
        specificity: The chance that anyone else tests negative; 1 minus the paper's false-positive rate.
        symptomatic_ratio: How many times likelier a person with symptoms is to be tested (zeta).
        asymptomatic: The share of the symptomatic compartments who show no symptoms after all (e4).
        background_symptoms: The share of the uninfected who have symptoms from other causes (e3).
        testing_rate: e1, as a parameter. Give this or ``tests``.
        tests: The name of further counts, of all tests done. e1 then follows from equation 13.
        positives: The name of counts of positive results among those tests; it may be this stream's own.
            e3 then follows from equation 16, within [0, 1]. That uses the data twice.
    """

    sensitivity: Scalar = 0.85
    specificity: Scalar = 0.99
    symptomatic_ratio: Scalar = 3.0
    asymptomatic: Scalar = 0.2
    background_symptoms: Scalar = 0.1
    testing_rate: Parameter | None = None
    tests: str | None = None
    positives: str | None = None

    tag = "positive_tests"
    settings = ("tests", "positives")
    follows_scenarios = ("testing_rate",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.testing_rate is None) == (self.tests is None) or (self.positives and not self.tests):
            raise InputError("PositiveTests needs either a testing_rate, or counts of tests (and perhaps positives).")
        if not all(name is None or str(name).isidentifier() for name in (self.tests, self.positives)):
            raise InputError("tests and positives are the plain names of counts, such as 'tests'.")

    def quantity(self, slot: StreamSlot) -> Quantity:
        """Days with no count of tests take the rate of the last day that had one."""
        constants = {
            key: slot.constant(value, key, most=math.inf if key == "symptomatic_ratio" else 1, shared=True)
            for key, value in self._constants().items()
        }
        if self.positives and self.symptomatic_ratio == 1:
            raise InputError(
                f"{slot.name}: positivity says nothing about symptoms if symptomatic_ratio is 1. Leave positives out."
            )
        if self.tests is None:
            rate = slot.varying(self.testing_rate, "testing_rate", most=1)
            return Screening(slot.disease, constants, {"testing_rate": rate})
        return Screening(slot.disease, constants, {} if slot.checking else self._from_counts(slot, self.tests))

    def describe(self) -> str:
        return "counts positive tests, true and false"

    def assumptions(self, name: str) -> dict[str, Any]:
        lines = {f"In testing, {key}": value for key, value in self._constants().items()}
        if self.tests is None:
            return lines | {"In testing, testing_rate": self.testing_rate}
        sentences = [
            f"Testing rates follow from the counts of {self.tests}. A day with none takes the last rate known, and "
            "forecasts take the last week's."
        ]
        if self.positives:
            sentences.append(
                "Symptoms from other causes are derived from the reported positivity. That uses the data twice: "
                "expected positives then match the reports in total whatever the state, unless the derived rate hits "
                "a bound."
            )
        return lines | dict.fromkeys(sentences)

    def further_counts(self) -> list[str]:
        return [name for name in (self.tests, self.positives) if name is not None]

    def _constants(self) -> dict[str, Any]:
        names = ["sensitivity", "specificity", "symptomatic_ratio", "asymptomatic"]
        if not self.positives:
            names.append("background_symptoms")
        return {name: getattr(self, name) for name in names}

    def _from_counts(self, slot: StreamSlot, name_of_tests: str) -> dict[str, Value]:
        if name_of_tests not in slot.counts:
            raise InputError(
                f"{slot.name} needs counts of tests, which a simulation lacks. Give it a testing_rate instead."
            )
        tests = slot.counts[name_of_tests]
        sizes = slot.population if tests.groups else slot.population.sum(keepdims=True)
        shares = {"tested": tests.values / tests.spans / np.maximum(sizes, 1)}
        beside_tests(slot.name, slot.counts[slot.name], tests)
        if self.positives:
            shares["positivity"] = _positivity(self, slot.counts[self.positives], tests)
        return {key: Daily(_by_day(tests, values, slot.timeline)) for key, values in shares.items()}


def _positivity(observation: PositiveTests, positives: Counts, tests: Counts) -> np.ndarray:
    found, done = beside_tests(str(observation.positives), positives, tests)
    with np.errstate(invalid="ignore", divide="ignore"):
        by_series = found / done
        overall = found.sum(axis=1, keepdims=True) / done.sum(axis=1, keepdims=True)
    floor = 1 - observation.specificity if isinstance(observation.specificity, int | float) else 0
    ceiling = observation.sensitivity if isinstance(observation.sensitivity, int | float) else 1
    wrong = (overall < floor - _ROUNDING) | (overall > ceiling)
    impossible = np.flatnonzero(wrong).tolist()
    if len(impossible):
        row = impossible[0]
        low = overall[row, 0] < floor
        series = int(np.nanargmin(by_series[row]) if low else np.nanargmax(by_series[row]))
        bound = f"below the false-positive rate of {floor:.2%}" if low else f"above the sensitivity of {ceiling:.0%}"
        raise InputError(
            f"Positivity is {by_series[row, series]:.2%} on {place_of(tests, row, series)}, "
            f"and {bound} over all places. "
            "No prevalence can give that. Change the test's error rates, or leave the date out with --exclude."
        )
    return overall


def _by_day(rows: Counts, values: np.ndarray, timeline: Timeline) -> np.ndarray:
    frame = pd.DataFrame(values, rows.last_days - timeline.origin)
    empty = np.flatnonzero(frame.isna().all())
    if len(empty):
        series = empty[0]
        place = f" in {rows.groups[series]}" if rows.groups and frame.shape[1] > 1 else ""
        raise InputError(f"{rows.name} has no usable count{place}. Tests and positives must cover the same periods.")
    daily = np.full((timeline.days, values.shape[1]), np.nan)
    for (row, series), value in np.ndenumerate(values):
        end = frame.index[row] + 1
        daily[max(end - rows.spans[row, series], 0) : max(end, 0), series] = value
    return pd.DataFrame(daily).ffill().bfill().fillna(frame.ffill().iloc[-1]).to_numpy()
