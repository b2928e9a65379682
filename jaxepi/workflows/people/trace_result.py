"""The result of ``trace``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.errors import InputError
from jaxepi.data.contacts import Contacts
from jaxepi.data.dates import listed
from jaxepi.data.output import number_text, write_table
from jaxepi.data.sources import PathLike
from jaxepi.workflows.arviz_bridge import inference_data
from jaxepi.workflows.convergence import Verdict, summarise
from jaxepi.workflows.people import choosing_tests
from jaxepi.workflows.people.approximate_tracing import ApproximateTrace
from jaxepi.workflows.people.assumptions import list_assumptions
from jaxepi.workflows.people.gibbs_tracing import GibbsTrace
from jaxepi.workflows.people.labelling import by_person
from jaxepi.workflows.people.model import PeopleModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Each person's probabilities on each day. ``trace`` makes these. "Today" is the last day of the contact log.

    Attributes:
        model: The model that was used.
        contacts: The log.
        method: ``"gibbs"``, ``"mean-field"`` or ``"diffusion"``.
        notes: What was chosen for the user.
    """

    model: PeopleModel
    contacts: Contacts
    method: str
    _run: GibbsTrace | ApproximateTrace = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """Whether the chains converged, or the messages settled."""
        return self._run.verdict

    @property
    def converged(self) -> bool:
        """Whether ``verdict`` found no problem."""
        return self.verdict.converged

    @cached_property
    def probabilities(self) -> xr.DataArray:
        """By date, compartment and person, with hindsight. Diffusion has none, and looks only back."""
        return by_person(self._run.probabilities.clip(0, 1), self.contacts, self.model.disease.compartments)

    @cached_property
    def infected(self) -> xr.DataArray:
        """By date and person, the chance of being infected, whether infectious yet or not."""
        return self._infected_in(self.probabilities)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of each parameter. Gibbs adds the number infected today, and the infected person-days."""
        return self._run.posterior

    @cached_property
    def summary(self) -> pd.DataFrame:
        """As ``Fit.summary``."""
        return summarise(self.posterior)

    @cached_property
    def idata(self) -> Any:
        """``posterior``, for ArviZ."""
        return inference_data({"posterior": self.posterior})

    @property
    def assumptions(self) -> list[str]:
        """Everything that the results rest on, in words."""
        return list_assumptions(self)

    def as_known(self, dates: Any = None, *, draws: int = 100) -> xr.DataArray:
        """The chance of being infected on each date, given only the evidence up to then. It reruns for each date."""
        days = list(range(self.contacts.days)) if dates is None else sorted(map(self.contacts.day_of, listed(dates)))
        with jax.enable_x64():
            return self._infected_in(self.probabilities[days].copy(data=self._run.as_known(days, draws)))

    def sources(self) -> pd.DataFrame:
        """Columns ``person,source,likeliest_date,probability``: who infected whom, likeliest first. It needs Gibbs.

        The probability is over all their meetings, and the date is that of the likeliest one.
        """
        if not isinstance(self._run, GibbsTrace):
            raise InputError("The sources of infections need the gibbs method.")
        return self._run.sources()

    def ranking(self) -> pd.DataFrame:
        """Columns ``person,p_infected`` for today, highest first. Places are left out."""
        frame = pd.DataFrame({"person": self.infected["person"].values, "p_infected": self.infected.values[-1]})
        return frame[choosing_tests.is_person(self._run.bound)].sort_values(
            "p_infected", ascending=False, kind="stable", ignore_index=True
        )

    def early_warnings(self, thresholds: Mapping[str, float] | None = None) -> pd.DataFrame:
        """Columns ``person,level,since,p_infected``: the highest threshold that each is above today, and since when.

        ``thresholds`` are chances by level; by default 0.002, 0.04 and 0.5 for watch, warn and likely.
        """
        if thresholds is not None and not isinstance(thresholds, Mapping):
            raise InputError("Give thresholds by the name of their level, such as {'warn': 0.04}.")
        risk, rows = self.infected.values, {}
        for level, threshold in sorted(
            (thresholds or {"watch": 0.002, "warn": 0.04, "likely": 0.5}).items(), key=lambda pair: pair[1]
        ):
            for person in np.flatnonzero((risk[-1] > threshold) & choosing_tests.is_person(self._run.bound)):
                since = np.flatnonzero(np.append(0, risk[:, person]) <= threshold)[-1]
                rows[person] = (self.contacts.people[person], level, self.contacts.dates[since], risk[-1, person])
        frame = pd.DataFrame(rows.values(), columns=["person", "level", "since", "p_infected"])
        return frame.sort_values("p_infected", ascending=False, ignore_index=True)

    def without_symptoms(self, threshold: float = 0.5, days: int = 7) -> pd.DataFrame:
        """The part of ``ranking`` above a threshold who have reported no symptom in the last ``days`` days."""
        if self._run.bound.symptoms is None:
            raise InputError("No symptoms were given, so it is not known who has none.")
        showing = (np.asarray(self._run.bound.evidence.symptoms)[-days:] == 1).any(axis=(0, 1))
        ranking = self.ranking()
        return ranking[
            (ranking["p_infected"] > threshold) & ~ranking["person"].isin(self.infected["person"].values[showing])
        ]

    def allocate(
        self,
        budget: int | None = None,
        *,
        rule: str = "risk",
        penalty: float | None = None,
        share: float = 0.5,
        largest_pool: int = 8,
    ) -> pd.DataFrame:
        """Whom to test tomorrow: columns ``person,p_infected,uncertainty``, best first.

        Those who tested positive in the last ten days are known, and come last.

        Args:
            budget: How many tests.
            rule: ``"risk"`` takes those likeliest to be detectable tomorrow. ``"paper"`` solves problem 10 of Ubaru
                et al. ``"split"`` spends ``share`` of the budget on risk and the rest on uncertainty. ``"pools"`` forms
                pools of up to ``largest_pool`` by expected information, and adds a column ``pool``.
            penalty: In place of a budget, the paper's l1 penalty. A column ``weight`` holds its solution.
        """
        with jax.enable_x64():
            return choosing_tests.allocate(self._run, budget, rule, penalty, share, largest_pool)

    def budget_curve(self) -> pd.DataFrame:
        """Columns ``budget,objective``: the risk and uncertainty that problem 10 leaves untested at each budget."""
        return choosing_tests.budget_curve(self._run)

    def to_frame(self) -> pd.DataFrame:
        """Columns ``time,person,p_infected``, then each compartment's probability."""
        values, people = self.probabilities.values, self.infected["person"].values
        rows = {
            "time": np.repeat(self.contacts.dates, len(people)),
            "person": np.tile(people, len(values)),
            "p_infected": self.infected.values.ravel(),
        }
        return pd.DataFrame(
            rows | {name: values[:, index].ravel() for index, name in enumerate(self.model.disease.compartments)}
        )

    def to_csv(self, path: PathLike) -> None:
        """Write ``to_frame()``."""
        write_table(self.to_frame().round(dict.fromkeys(("p_infected", *self.model.disease.compartments), 9)), path)

    def plot(self) -> "Figure":
        """People by days, shaded by the chance of being infected."""
        from jaxepi.report.people_plots import plot_risk

        return plot_risk(self.infected)

    def plot_graph(self, dates: Any = None) -> "Figure":
        """The contact graph on some dates, shaded likewise."""
        from jaxepi.report.people_plots import plot_graph

        return plot_graph(self.contacts, self.infected, dates)

    def report(self, path: PathLike, *, next_tests: pd.DataFrame | None = None) -> None:
        """Write a self-contained HTML report, with any table from ``allocate``."""
        from jaxepi.report.trace_report import write_trace_report

        write_trace_report(self, path, next_tests)

    @property
    def _headline(self) -> str:
        if self.method == "gibbs" or not self.converged:
            return f"Method: {self.method}. {self.verdict}"
        if self.method == "diffusion":
            return (
                "Method: diffusion. It is here for comparison with its paper; gibbs and mean-field rank people better."
            )
        return f"Method: {self.method}. It is an approximation, better for ranking people than for exact probabilities."

    def _infected_in(self, probabilities: xr.DataArray) -> xr.DataArray:
        return (
            probabilities.sel(compartment=list(self.model.disease.infected))
            .sum("compartment")
            .clip(0, 1)
            .rename("p_infected")
        )

    def __repr__(self) -> str:
        return f"{self._headline}\n\n{self.ranking().head(10).to_string(index=False, float_format=number_text)}"

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(self._headline, self.ranking().head(10), warn=not self.converged)
