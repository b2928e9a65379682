"""A disease in a population, with its parameters and what is observed."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxepi.core.disease import Disease, suited_to
from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.core.observations import Observation
from jaxepi.core.randomness import Stepping, TransmissionNoise
from jaxepi.core.rates import Parameter, Time
from jaxepi.data.dates import parse_time
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.workflows.arguments import one_of, with_merged_parameters
from jaxepi.workflows.population.binding import bind, check_model
from jaxepi.workflows.population.caveats import slips_in
from jaxepi.workflows.population.engines import Engine
from jaxepi.workflows.population.groups import as_mixing, as_population, groups_and_sizes, matched_changes

if TYPE_CHECKING:
    from jaxepi.workflows.population.binding import Data


class Model:
    """Everything needed to simulate or fit an epidemic in a population. It is checked when made.

    Args:
        disease: The compartments and flows.
        population: A number; or for groups, a mapping or series from names to sizes, a sequence of sizes,
            or a file or data frame that ``read_populations`` reads.
        parameters: A value for each of ``disease.parameters``: a number, a numpyro prior, ``PerGroup``,
            values by group, ``Steps``, ``RandomWalk``, ``Seasonal``, ``Forced`` or a function of time.
        initial: People at the start, by compartment; everyone else is susceptible. A single number or prior
            applies to each group. The key ``"infected"`` spreads people over the infected stages as in steady
            growth, and equally over any strains. If no one starts infected, ``fit`` infers their number.
        observe: Streams of counts by name: ``Incidence``, ``Prevalence`` or ``PositiveTests``.
        mixing: Entry (k, j) weighs group j's prevalence in the hazard on group k. A file or data frame is
            matched by its labels, and ``Gravity`` builds it from coordinates. By default groups do not mix.
        noise: Noise and super-spreading events in transmission, which make the model a jump SDE.
        stepping: The steps of the random engines and the filters.
        start: The first day to simulate. By default, the first day that the counts cover, less any delay.
        notes: Assumptions to list in reports.

    The arguments are kept as attributes. ``population`` becomes an array of sizes, beside the names in ``groups`` and
    any latitudes and longitudes in ``coordinates``.
    """

    def __init__(
        self,
        disease: Disease,
        *,
        population: Any,
        parameters: Mapping[str, Parameter],
        initial: Mapping[str, Parameter] | None = None,
        observe: Mapping[str, Observation] | None = None,
        mixing: Any = None,
        noise: TransmissionNoise | None = None,
        stepping: Stepping | None = None,
        start: Time = None,
        notes: Sequence[str] = (),
    ) -> None:
        if not isinstance(disease, Disease):
            raise InputError(f"Expected a Disease, such as catalogue.seir(), not {disease!r}.")
        for name, given in (
            ("parameters", parameters),
            ("initial", initial or {}),
            ("observe", observe or {}),
        ):
            if not isinstance(given, Mapping):
                raise InputError(f"{name} must be a dict by name, not {type(given).__name__}.")
        population = as_population(population)
        self.disease = suited_to(disease, initial or {})
        self.groups, self.population = groups_and_sizes(population)
        self.parameters = dict(parameters)
        self.initial = dict(initial or {})
        self.observe = dict(observe or {})
        self.mixing = as_mixing(mixing, self.groups)
        self.noise = noise
        self.stepping = stepping
        self.start = start
        self.notes = tuple(notes)
        located = isinstance(population, pd.DataFrame) and {"lat", "lon"} <= set(population.columns)
        self.coordinates = population[["lat", "lon"]].to_numpy(float) if located else None
        if not isinstance(noise, TransmissionNoise | None) or not isinstance(stepping, Stepping | None):
            raise InputError("noise must be a TransmissionNoise, and stepping a Stepping.")
        for name in self.parameters.keys() - set(disease.parameters):
            raise unknown_name("parameter", name, disease.parameters)
        if absent := [name for name in disease.parameters if name not in self.parameters]:
            raise InputError(f"The model needs a value or prior for {listing(absent)}.")
        if start is not None:
            parse_time(start, "start")
        check_model(self)
        announce(slips_in(self))

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed. ``parameters`` are merged with the present ones.

        A new population with the same groups is matched to them by name, and keeps their order. One with wholly
        new names renames the groups in turn.
        """
        sizes = pd.Series(self.population, self.groups) if self.groups else self.population[0]
        if self.coordinates is not None:
            sizes = pd.DataFrame(self.coordinates, self.groups, ["lat", "lon"]).assign(population=self.population)
        names = ("disease", "initial", "observe", "mixing", "noise", "stepping", "start", "notes")
        present = {name: getattr(self, name) for name in names}
        if self.groups and "population" in changes:
            changes = matched_changes(self, changes)
        return Model(**present | {"population": sizes} | with_merged_parameters(self, changes))

    def numpyro_model(self, data: "Data", *, engine: str = "ode", steps_per_day: int = 4) -> Callable[..., None]:
        """The model of these counts as a numpyro function, with the likelihood of the ``"ode"`` or the ``"ukf"``.

        ``steps_per_day`` is the ODE's. Call the ODE's function with ``observe=False`` to draw new counts.
        """
        chosen = Engine(one_of("engine", engine, ("ode", "ukf")))
        return chosen.smooth_model(chosen.prepare(self, bind(self, data)).on_grid(steps_per_day))

    def log_density(self, data: "Data", *, engine: str = "ode", steps_per_day: int = 4) -> LogDensity:
        """The log posterior of a flat unconstrained vector, for blackjax or an optimiser.

        Its ``constrain`` method gives the parameters by name, and ``sample_prior`` a starting point.
        """
        return log_density_of(self.numpyro_model(data, engine=engine, steps_per_day=steps_per_day))

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        observed = f", observing {listing(self.observe)}" if self.observe else ""
        return f"Model({'-'.join(self.disease.compartments)}, {self.population.sum():,.0f} people{groups}{observed})"
