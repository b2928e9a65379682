"""The joint distribution of a population model's unknowns and its reported counts."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.core.disease import Disease
from jaxepi.core.randomness import Stepping
from jaxepi.models.density import setting_with
from jaxepi.models.flows import branch_share, hazards
from jaxepi.models.parameters import Value
from jaxepi.models.population.epidemic import Epidemic, Shocks, Trajectory, exposure_in
from jaxepi.models.population.ode import solve_on_grid
from jaxepi.models.population.reproduction import stage_distribution
from jaxepi.models.population.streams import Expectation, Reporting, Stream


class Setting(NamedTuple):
    """One draw of every parameter, ready for an engine.

    ``valid`` is false if more people start out infected than exist, a function of time is negative,
    or branches add up to more than 1.
    """

    epidemic: Epidemic
    reporting: tuple[Reporting, ...]
    valid: Bool[Array, ""]


class JointModel(eqx.Module):
    """A model laid out on the days and groups of its data. Calling it runs it as a numpyro model.

    Attributes:
        initial: People at t = 0 in named compartments.
        infected: More people at t = 0, to be spread over the carrier stages as in steady growth.
        first_level: If given, ``infected`` is not in people, but a factor on the number that would give
            this many daily reports in the first stream.
        shocks: With a ``Value`` for its volatility and its jump rate.
        steps_per_day: Of the ODE's grid, or of the jump SDE's.
        by_strain: Whether strains share ``infected`` equally.
    """

    disease: Disease = eqx.field(static=True)
    days: int = eqx.field(static=True)
    population: Float[ArrayLike, " group"]
    mixing: Value | None
    rates: dict[str, Value]
    initial: dict[str, Value]
    infected: Value | None
    first_level: Float[ArrayLike, " group"] | None
    streams: tuple[Stream, ...]
    shocks: Shocks | None = None
    stepping: Stepping | None = eqx.field(static=True, default=None)
    steps_per_day: int = eqx.field(static=True, default=1)
    by_strain: bool = eqx.field(static=True, default=True)

    def sample_setting(self) -> Setting:
        """Sample every unknown."""
        disease, population = self.disease, jnp.asarray(self.population)
        sampled = {name: self.rates[name].with_forcing(self.days) for name in disease.parameters}
        epidemic = Epidemic(
            disease,
            self._fill_susceptible({}),
            {name: value for name, (value, _) in sampled.items()},
            self.days,
            None if self.mixing is None else self.mixing(self.days),
            {name: forcing for name, (_, forcing) in sampled.items() if forcing is not None},
            self.stepping,
            jax.tree.map(self._sampled, self.shocks, is_leaf=lambda part: isinstance(part, Value)),
        )
        reporting = tuple(stream.sample_reporting(self.days) for stream in self.streams)
        people = {name: value(self.days) * (population > 0) for name, value in sorted(self.initial.items())}
        if self.infected is not None:
            stages = stage_distribution(epidemic, self.by_strain)
            infected = self.infected(self.days) * (population > 0)
            if self.first_level is not None:
                infected = infected * self.first_level / self._reports_per_carrier(epidemic, stages, reporting[0])
                numpyro.deterministic("initial_infected", infected if len(population) > 1 else infected[0])
            for name, share in zip(disease.carriers, stages, strict=True):
                people[name] = people.get(name, 0.0) + share * infected
        initial = self._fill_susceptible(people)
        valid = jnp.all(initial >= 0)
        for edge in disease.edges:
            valid &= jnp.all(branch_share(edge, {k: jnp.atleast_2d(v) for k, v in epidemic.rates.items()}) >= 0)
        for forcing in epidemic.forcing.values():
            valid &= jnp.all(jax.vmap(forcing)(jnp.arange(0.0, self.days, 0.5)) >= 0)
        return Setting(eqx.tree_at(lambda e: e.initial, epidemic, initial), reporting, valid)

    def at(self, **values: ArrayLike) -> Setting:
        """The parameters that kernels take, from a value for each unknown. Any rate of the disease may be given too."""
        return setting_with(self, values)

    def expected(self, setting: Setting, trajectory: Trajectory) -> tuple[Expectation, ...]:
        """The expected count in every row of every stream."""
        pairs = zip(self.streams, setting.reporting, strict=True)
        return tuple(stream.expected(trajectory, reporting) for stream, reporting in pairs)

    def __call__(self, observe: bool = True) -> None:
        """The numpyro model, with a site for each stream. ``observe=False`` draws new counts instead."""
        setting = self.sample_setting()
        trajectory = solve_on_grid(setting.epidemic, self.steps_per_day)
        feasible = setting.valid & trajectory.ok
        for stream, expectation in zip(self.streams, self.expected(setting, trajectory), strict=True):
            if observe:
                stream.observe(expectation, feasible)
            else:
                numpyro.sample(stream.name, stream.noise(expectation))

    def _sampled(self, part: Any) -> Any:
        return part(self.days) if isinstance(part, Value) else part

    def _fill_susceptible(self, people: dict[str, Array]) -> Float[Array, "compartment group"]:
        population = jnp.asarray(self.population)
        people = people | {self.disease.susceptible: population - sum(people.values())}
        return jnp.stack([people.get(name, jnp.zeros_like(population)) for name in self.disease.compartments])

    def _reports_per_carrier(
        self, epidemic: Epidemic, stages: Float[Array, "carrier group"], reporting: Reporting
    ) -> Float[Array, " group"]:
        disease, stream = self.disease, self.streams[0]
        state = tuple(self._fill_susceptible(dict(zip(disease.carriers, stages, strict=True))))
        hazard = hazards(disease, epidemic.first_rates, state, exposure_in(epidemic))
        events = sum(hazard[edge] * state[disease.edges[edge].source] for edge in stream.edges)
        today = {name: values[0] for name, values in reporting.daily.items()}
        weights = stream.sensing(reporting, today, jnp.stack(state)).weights
        events += sum(weights[stage] * state[stage] for stage in disease.indices(disease.carriers))
        return jnp.where(events > 0, events, 1.0) * reporting.first_fraction
