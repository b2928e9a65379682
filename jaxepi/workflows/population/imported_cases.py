"""Cases that were infected elsewhere: they infect others here, but R did not cause them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.binding.observations.counts import Incidence
from jaxepi.binding.parameters.covariate import Covariate
from jaxepi.binding.population.nowcasts import DRAWS, final_counts
from jaxepi.core.descriptions import IMPORTED, PopulationDescription
from jaxepi.core.disease import with_flows
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Birth
from jaxepi.core.formula import Formula
from jaxepi.data.series.counts import Counts, typical_values
from jaxepi.data.series.covariates import DatedValues


def with_imported(
    arguments: Mapping[str, Any], model: PopulationDescription, imported: Counts, counts: Mapping[str, Counts]
) -> dict[str, Any]:
    """The ``arguments`` of a model so described, with imported cases.

    They enter the infectious when they are reported. As large a share of them is seen as of local ones.
    """
    observe = dict(arguments["observe"])
    name, stream = next(iter(observe.items()), ("", None))
    local = counts.get(name)
    if not isinstance(stream, Incidence) or not isinstance(stream.target, str) or IMPORTED in model.parameters:
        raise InputError("Imported cases need a first stream that counts one flow, and no parameter called imported.")
    if (imported.groups is None) != (model.groups is None):
        raise InputError("Imported cases must be by group just when the population is.")
    first_day = int(np.min(imported.last_days[:, None] + 1 - imported.spans))
    last_day = max(own.last_days[-1] for own in (imported, local or imported))
    daily = np.zeros((last_day + 1 - first_day, imported.values.shape[1]))
    values = typical_values(imported)
    if imported.history is not None:
        final = np.median(final_counts(imported, None, 0, DRAWS), axis=0)
        values[-len(final) :] = final
    for (row, series), count in np.ndenumerate(np.nan_to_num(values)):
        end, span = imported.last_days[row] + 1 - first_day, imported.spans[row, series]
        daily[end - span : end, series] += count / span
    dated = DatedValues(first_day, imported.dated, daily, imported.groups)
    arrivals = Covariate(dated, gaps="zero", after=0.0 if local is None else None)
    parameters = {
        IMPORTED: arrivals,
        "imported_seen": stream.reporting,
        "arrivals": Formula(f"{IMPORTED} / imported_seen"),
    }
    note = (
        f"Imported cases enter {stream.target} on their dates, and {name} is taken to count local cases only. They are "
        "reported at the same rate, infect as others do, and are not caused by R. Their own late reports are allowed "
        "for if they have report dates."
    )
    if not isinstance(stream.reporting, float | int):
        observe[name] = replace(stream, reporting=Formula("imported_seen"))
    flows = (*model.disease.flows, Birth(stream.target, people="arrivals"))
    return dict(arguments) | {
        "disease": with_flows(model.disease, flows, model.disease.susceptible),
        "parameters": arguments["parameters"] | parameters,
        "observe": observe,
        "notes": (*arguments["notes"], note),
    }
