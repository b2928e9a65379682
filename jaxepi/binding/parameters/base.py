"""The interface of a form of parameter, and the place in a model that one fills."""

import abc
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from jaxepi.binding.timeline import Timeline
from jaxepi.core.findings import Finding
from jaxepi.core.parts import Part, Variation
from jaxepi.data.text.dates import parse_time
from jaxepi.models.parameters import Value


@dataclass(frozen=True, kw_only=True)
class Slot:
    """The place that a part fills in a model. It turns the part's fields into values, and names their sites.

    Attributes:
        name: The parameter's or the stream's.
        least: The least value that the place allows: 0, or minus infinity where only formulas read it.
        most: The most: 1 for a share, and otherwise infinity.
    """

    name: str
    least: float = 0.0
    most: float = math.inf
    _builder: Any = field(repr=False)
    _upto: Variation = Variation.NONE
    _site: dict[str, Any] = field(default_factory=dict)

    @property
    def groups(self) -> tuple[str, ...] | None:
        """The groups by which a value here may differ."""
        return self._builder.groups

    @property
    def people(self) -> int:
        """In a model of people, how many there are. Otherwise 0."""
        return self._builder.people

    @property
    def one_for_all(self) -> bool:
        """Whether the model has groups, but a value here must be the same in all."""
        return self._builder.one_for_all

    @property
    def timeline(self) -> Timeline:
        """The days of the counts or the simulation. A model that is only being checked has one blank day."""
        return self._builder.timeline or Timeline(0, True, 1)

    @property
    def checking(self) -> bool:
        """Whether the model is only being checked, as it is when it is made."""
        return self._builder.timeline is None

    def constant(
        self,
        value: Any,
        suffix: str,
        *,
        least: float = 0.0,
        most: float = math.inf,
        shared: bool = False,
        precision_power: float = 0.0,
        reported: bool = True,
    ) -> Value:
        """A number, a prior or a formula, as the site ``<name>_<suffix>``. It may be by group unless it is ``shared``.

        A ``precision_power`` tells the sampler that the precision of other unknowns goes as this one to that power:
        -2 for a standard deviation. A site that is not ``reported`` is left out of the posterior.
        """
        builder = replace(self._builder.shared if shared else self._builder, least=least)
        site = {"precision_power": precision_power, "reported": reported}
        return builder.constant(value, f"{self.name}_{suffix}", most, **site)

    def array(self, value: Any, suffix: str) -> Value:
        """Numbers or a prior of any shape and sign, or any other constant."""
        return self._builder.array(value, f"{self.name}_{suffix}")

    def varying(self, value: Any, suffix: str, *, least: float = 0.0, most: float = math.inf) -> Value:
        """A parameter of any form, under the name ``<name>_<suffix>``."""
        return replace(self._builder, least=least).over_time(value, f"{self.name}_{suffix}", most)

    def base(self, value: Any) -> Value:
        """Another parameter in this same place, such as the one that a form multiplies."""
        if self._upto == Variation.NONE:
            return self._builder.constant(value, self.name, self.most, **self._site)
        return self._builder.over_time(value, self.name, self.most, self._upto)

    def shape_of(self, constant: Any) -> tuple[int, ...]:
        """That of a constant's value, such as one for each group."""
        return self._builder.shape_of(constant)

    def day_of(self, time: Any) -> int:
        """The model day of a date or a day number."""
        return parse_time(time, self.name)[0] if self.checking else self.timeline.day_of(time, self.name)

    def report(self, days: np.ndarray | None = None) -> None:
        """Put the deterministic site of this name in the posterior: by group or person, and first by any ``days``."""
        dims: tuple[str, ...] = ("person" if self.people else "group",)
        if days is not None:
            self._builder.coords[f"{self.name}_from"] = self.timeline.labels(days)
            dims = (f"{self.name}_from", *dims)
        self._builder.declare(self.name, dims)


class ParameterForm(Part):
    """A way for a parameter to differ over time or between groups. A subclass needs only ``build``.

    Its ``variation`` is ``CONTINUOUS`` unless it says less, so that it is never taken for a constant.

    Attributes:
        across: ``"group"`` or ``"person"``, if it gives each of those a value of its own.
        follows_counts: Whether its path is free enough to follow whatever the counts do.
        follows_scenarios: The fields whose formulas a scenario reaches. A scenario on what the others read is refused.
    """

    variation = Variation.CONTINUOUS
    across: ClassVar[Literal["group", "person"] | None] = None
    follows_counts: ClassVar[bool] = False
    follows_scenarios: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def build(self, slot: Slot) -> Value:
        """Its path and its sites, as engines take them."""

    def assumptions(self, first_day: int) -> list[str]:
        """Sentences to follow its description, for a run that starts on this day of the user's."""
        return []

    def forecast_notes(self, name: str, last_day: int) -> list[str]:
        """What it assumes of the future, in a run that ends on this day."""
        return []

    def findings(self, name: str, model_names: Collection[str]) -> list[Finding]:
        """What is valid but seldom meant, in a model with these rates and compartments."""
        return []

    def first_value_lasts(self) -> float:
        """The days for which a form that varies keeps its first value; infinity if that is until a given date."""
        return 1

    def counts_from_start(self, dated: bool) -> bool:
        """Whether its path would move with the model's first day, among counts that are ``dated`` or not."""
        return self.variation > Variation.NONE

    def as_known_on(self, day: int, days_back: int) -> "ParameterForm":
        """The form with nothing that was unknown on a day, which is ``days_back`` before the counts end."""
        return self
