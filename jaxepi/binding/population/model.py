"""A disease in a population, with its parameters and what is observed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.caveats import findings_on_model
from jaxepi.binding.population.engines import Engine
from jaxepi.binding.population.groups import as_population, groups_and_sizes, matched_changes
from jaxepi.binding.population.layout import check_model
from jaxepi.binding.population.mixing import Matrix, as_mixing
from jaxepi.binding.population.paths import unobserved
from jaxepi.core.arguments import one_of
from jaxepi.core.descriptions import PopulationDescription, with_merged_parameters
from jaxepi.core.disease import Disease
from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import Finding, announce, has_code
from jaxepi.core.mixing import Gravity
from jaxepi.core.observations import Observation
from jaxepi.core.randomness import Stepping, TransmissionNoise
from jaxepi.core.rates import Constant, Parameter, Time
from jaxepi.data.tables.table import Source
from jaxepi.data.text.dates import parse_time
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.models.population.joint import JointModel

Population: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, float] | Source
"""A number of people, each group's by position or by name, or a table of them."""

Mixing: TypeAlias = Matrix | jax.Array | Distribution | Gravity | Mapping[str, Matrix]
"""A matrix, a table of one, a prior on one, ``Gravity``, or layers by name."""


class Model(PopulationDescription):
    """Everything needed to simulate or fit an epidemic in a population. It is checked when made.

    Args:
        disease: The compartments and flows.
        population: A number; or for groups, a mapping or series from names to sizes, a sequence of sizes,
            or a file or data frame that ``read_populations`` reads.
        parameters: A value for each of ``disease.parameters``, and for whatever their formulas read: a number, a
            numpyro prior, ``PerGroup``, ``Pooled``, values by group, ``Steps``, ``RandomWalk``, ``Seasonal``,
            ``Holiday``, ``Formula``, ``Covariate``, ``Forced`` or a function of time.
        initial: People at the start, by compartment; everyone else is susceptible. A single number or prior
            applies to each group. The key ``"infected"`` spreads people over the infected stages as in steady
            growth, and equally over any strains. If no one starts infected, ``fit`` infers their number.
        observe: Streams by name: ``Incidence``, ``Prevalence``, ``PositiveTests``, ``Survey`` or ``Measurement``.
        mixing: Entry (k, j) weighs group j's prevalence in the hazard on group k. A file or data frame is
            matched by its labels, and ``Gravity`` builds it from coordinates. By default groups do not mix.
            A dict of matrices is a sum of layers, each weighted by the parameter of its name, which is 1 by default.
        noise: Noise and super-spreading events in transmission, which make the model a jump SDE.
        stepping: The steps of the random engines and the filters.
        start: The first day to simulate. By default, the first day that the counts cover, less any delay.
        notes: Assumptions to list in reports.
        introduction: When the infected in ``initial`` arrive, if that is after ``start``: a date, or days after the
            start as a number or a prior. It may be by group, and formulas can read it.

    The arguments are kept as attributes. ``population`` becomes an array of sizes, beside the names in ``groups`` and
    any latitudes and longitudes in ``coordinates``.
    """

    def __init__(
        self,
        disease: Disease,
        *,
        population: Population,
        parameters: Mapping[str, Parameter],
        initial: Mapping[str, Constant] | None = None,
        observe: Mapping[str, Observation] | None = None,
        mixing: Mixing | None = None,
        noise: TransmissionNoise | None = None,
        stepping: Stepping | None = None,
        start: Time | None = None,
        notes: Sequence[str] = (),
        introduction: Constant | Time | None = None,
    ) -> None:
        if not isinstance(disease, Disease):
            raise InputError(f"Expected a Disease, such as catalogue.seir(), not {disease!r}.")
        for name, given in {"parameters": parameters, "initial": initial or {}, "observe": observe or {}}.items():
            if not isinstance(given, Mapping):
                raise InputError(f"{name} must be a dict by name, not {type(given).__name__}.")
        table = as_population(population)
        groups, sizes = groups_and_sizes(table)
        located = isinstance(table, pd.DataFrame) and {"lat", "lon"} <= set(table.columns)
        coordinates = table[["lat", "lon"]].to_numpy(float) if located else None
        parts = dict(parameters), dict(initial or {}), dict(observe or {}), as_mixing(mixing, groups)
        super().__init__(
            disease, groups, sizes, coordinates, *parts, noise, stepping, start, tuple(notes), introduction
        )
        if start is not None:
            parse_time(start, "start")
        check_model(self)
        announce(findings_on_model(self))

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed. ``parameters`` are merged with the present ones.

        A new population with the same groups is matched to them by name, and keeps their order. One with wholly
        new names renames the groups in turn.
        """
        sizes = pd.Series(self.population, self.groups) if self.groups else self.population[0]
        if self.coordinates is not None:
            sizes = pd.DataFrame(self.coordinates, self.groups, ["lat", "lon"]).assign(population=self.population)
        names = ("disease", "initial", "observe", "mixing", "noise", "stepping", "start", "notes", "introduction")
        present = {name: getattr(self, name) for name in names}
        if self.groups and "population" in changes:
            changes = matched_changes(self, changes)
        present["notes"] = changes["notes"] if "notes" in changes else _still_true(self, changes)
        return Model(**present | {"population": sizes} | with_merged_parameters(self, changes))

    def numpyro_model(self, data: Data, *, engine: str = "ode", steps_per_day: int = 4) -> Callable[..., None]:
        """The model of these counts as a numpyro function, with the likelihood of the ``"ode"`` or the ``"ukf"``.

        ``steps_per_day`` is the ODE's. Call the ODE's function with ``observe=False`` to draw new counts.
        """
        chosen = Engine(one_of("engine", engine, ("ode", "ukf")))
        return chosen.smooth_model(chosen.bind(self, data).on_grid(steps_per_day))

    def log_density(self, data: Data, *, engine: str = "ode", steps_per_day: int = 4) -> LogDensity:
        """The log posterior of a flat unconstrained vector, for blackjax or an optimiser.

        Its ``constrain`` method gives the parameters by name, and ``sample_prior`` a starting point.
        """
        return log_density_of(self.numpyro_model(data, engine=engine, steps_per_day=steps_per_day))

    def arrays(self, data: Data | None = None, *, days: int | None = None) -> JointModel:
        """The model and its counts as a pytree, for the filters in ``kernels``.

        Its method ``at(**values)`` gives their parameters, from a value for each unknown; any rate of the disease may
        be given too. The ``epidemic`` of those parameters is what the simulators take. For those, give ``days`` to
        run for in place of counts.
        """
        if (data is None) == (days is None):
            raise InputError("Give arrays either counts, or a number of days.")
        if data is None:
            return unobserved(self, days, None, 1).joint
        return Engine("particle").bind(self, data).joint

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        observed = f", observing {listing(self.observe)}" if self.observe else ""
        return f"Model({'-'.join(self.disease.compartments)}, {self.population.sum():,.0f} people{groups}{observed})"


def _still_true(model: Model, changes: Mapping[str, Any]) -> list[str]:
    """A model's notes, but for those that concern a value that is being changed."""
    changed = set(changes.get("parameters") or ())
    for name, stream in (changes.get("observe") or {}).items():
        if name in model.observe and getattr(stream, "reporting", None) is not model.observe[name].reporting:
            changed.add(f"{name}_reporting")
    kept = [note for note in model.notes if changed.isdisjoint(getattr(note, "concerns", "").split(", "))]
    if any(has_code(note, "generation-time") and note not in kept for note in model.notes):
        message = "The rates of the stages have changed, so the generation time that was asked for may no longer hold."
        announce([Finding("odd-model", message, "Give them to read_model as overrides.")], stacklevel=3)
    return kept
