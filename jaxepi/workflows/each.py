"""``fit_each``: many separate series, such as every county, through the same compiled programs."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.groups import as_population, groups_and_sizes
from jaxepi.binding.population.model import Model, Population
from jaxepi.core.errors import InputError, JaxepiError, JaxepiWarning
from jaxepi.core.findings import announce
from jaxepi.core.progress import progress_bar
from jaxepi.data.series.count_reader import as_counts
from jaxepi.data.series.counts import Counts, one_series
from jaxepi.data.text.names import as_in
from jaxepi.inference.sharding import map_anywhere
from jaxepi.results.fit import Fit
from jaxepi.results.fits import Fits
from jaxepi.workflows.model_files import read_model
from jaxepi.workflows.population.fitting import fit

Fittable: TypeAlias = Model | str | Callable[[Counts, float], Model]
"""A model, the name of a preset, or a function that makes a model from one location's counts and population."""


def fit_each(
    model: Fittable, data: Data, population: Population, *, progress: bool | None = None, **options: Any
) -> Fits:
    """Fit each group's counts by themselves. One that fails is named, and the rest are kept.

    The series share all cores and devices, and the machines that ``jax.distributed`` has joined. Each gets the
    draws that ``fit`` would give it alone.

    Args:
        model: A model with no groups, a preset's name, a file's name, or a function from a series' counts and
            population to its model.
        data: Counts by group, or a dict of those by stream.
        population: By group, as for ``Model``, or one number for all.
        progress: Whether to show a progress bar.
        **options: As for ``fit``.
    """
    by_stream = isinstance(data, Mapping)
    given = data if isinstance(data, Mapping) else {"cases": data}
    streams = {name: as_counts(counts, f"The counts of {name}") for name, counts in given.items()}
    names = next(iter(streams.values())).groups if streams else None
    if not names or not all(counts.groups for counts in streams.values()):
        raise InputError("Fitting each series needs counts by group. Name their column with --group-column.")
    sizes = _sizes_by_name(population, names)

    def one(name: str) -> Fit:
        if name not in sizes:
            raise InputError("It has no population.")
        own: Any = {stream: _series_named(name, counts, stream) for stream, counts in streams.items()}
        own = own if by_stream else own["cases"]
        return fit(model_for(model, own, sizes[name]), own, progress=False, **options)

    found = dict(zip(names, try_each(one, names, progress), strict=True))
    result = Fits(
        {name: own for name, own in found.items() if isinstance(own, Fit)},
        {name: own for name, own in found.items() if isinstance(own, str)},
    )
    if not result.fits:
        raise InputError(f"No series could be fitted. {names[0]}: {result.failures[names[0]]}")
    announce([] if result.converged else [result.headline], code="not-converged")
    return result


def try_each(task: Callable[[Any], Any], names: Sequence[Any], progress: bool | None = False) -> list[Any]:
    """Each task's result, or the text of its error. Their warnings are not shown."""
    with warnings.catch_warnings(), progress_bar("Fitting", len(names), progress) as advance:
        warnings.simplefilter("ignore", JaxepiWarning)

        def tried(name: Any) -> Any:
            try:
                return task(name)
            except (JaxepiError, np.linalg.LinAlgError) as error:
                return str(error)
            finally:
                advance(1)

        return map_anywhere(tried, names)


def model_for(model: Fittable, counts: Any, population: float) -> Model:
    """The model of one series."""
    if isinstance(model, str):
        return read_model(model, population=population, data=counts)
    if not isinstance(model, Model):
        return model(counts, population)
    if model.groups or (len(model.observe) != 1 and not isinstance(counts, Mapping)):
        raise InputError("A model for every location must have no groups, and observe one stream.")
    return model.replace(population=population)


def _sizes_by_name(population: Population, names: Sequence[str]) -> dict[str, float]:
    groups, sizes = groups_and_sizes(as_population(population))
    if groups is None:
        return dict.fromkeys(names, float(sizes[0]))
    by_group = dict(zip(groups, sizes.tolist(), strict=True))
    return {name: by_group[own] for name, own in zip(names, as_in(names, groups), strict=True) if own in by_group}


def _series_named(name: str, counts: Counts, stream: str) -> Counts:
    if name not in (counts.groups or ()):
        raise InputError(f"It has no counts of {stream}.")
    return one_series(counts, (counts.groups or ()).index(name))
