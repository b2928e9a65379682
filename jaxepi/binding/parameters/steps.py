"""A parameter that changes on given days."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxepi.binding.parameters.base import ParameterForm, Slot
from jaxepi.core.errors import InputError, check_keys
from jaxepi.core.parts import Variation
from jaxepi.core.rates import Constant
from jaxepi.core.words import describe, time_text
from jaxepi.data.text.dates import day_label, parse_time
from jaxepi.models.parameters import Stepped, Value


@dataclass(frozen=True)
class Steps(ParameterForm):
    """A rate that steps to a new value at the start of given days.

    Args:
        initial: The value until the first change.
        changes: Times with the value from then on, such as ``{"2020-03-09": 0.1}``. Values may be priors.
    """

    initial: Constant
    changes: Mapping[Any, Constant]

    tag = "steps"
    variation = Variation.DAILY
    follows_scenarios = ("initial", "changes")

    def __post_init__(self) -> None:
        if not isinstance(self.changes, Mapping) or not self.changes:
            raise InputError("Steps needs its changes as times with values, such as {'2020-03-09': 0.1}.")

    def build(self, slot: Slot) -> Value:
        level = partial(slot.constant, least=slot.least, most=slot.most)
        times = sorted(self.changes, key=slot.day_of)
        levels = [level(self.initial, "initial")]
        for time in times:
            label = day_label(*parse_time(time, slot.name)).replace(" ", "_")
            levels.append(level(self.changes[time], f"from_{label}"))
        return Stepped(tuple(levels), np.array([slot.day_of(time) for time in times]))

    def describe(self) -> str:
        changes = ", ".join(f"{describe(value)} from {time_text(time)}" for time, value in self.changes.items())
        return f"{describe(self.initial)}, then {changes}"

    def first_value_lasts(self) -> float:
        return math.inf

    def counts_from_start(self, dated: bool) -> bool:
        return dated and not all(parse_time(time, "The time")[1] for time in self.changes)

    def as_arguments(self) -> dict[str, Any]:
        return {"initial": self.initial, "changes": {time_text(time): value for time, value in self.changes.items()}}

    @classmethod
    def to_table(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"initial": arguments["initial"], "steps": arguments["changes"]["by_group"]}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        check_keys(table, ("steps", "initial"), "", ["initial"])
        return {"initial": table["initial"], "changes": {"by_group": table["steps"]}}
