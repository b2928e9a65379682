"""Cases that were infected elsewhere: they infect others here, but R did not cause them."""

from dataclasses import replace

import numpy as np

from jaxepi.binding.population.model import Model
from jaxepi.binding.population.nowcasts import DRAWS, final_counts
from jaxepi.core.descriptions import IMPORTED
from jaxepi.core.disease import with_flows
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Birth
from jaxepi.core.formula import Formula
from jaxepi.core.observations import Incidence
from jaxepi.core.rates import DatedValues
from jaxepi.data.series.counts import Counts, typical_values


def with_imported(model: Model, imported: Counts, local: Counts | None) -> Model:
    """Imported cases enter the infectious when they are reported. As large a share of them is seen as of local ones."""
    name, stream = next(iter(model.observe.items()))
    if not isinstance(stream, Incidence) or not isinstance(stream.target, str) or IMPORTED in model.parameters:
        raise InputError("Imported cases need a first stream that counts one flow, and no parameter called imported.")
    if (imported.groups is None) != (model.groups is None):
        raise InputError("Imported cases must be by group just when the population is.")
    first_day = int(np.min(imported.last_days[:, None] + 1 - imported.spans))
    last_day = max(counts.last_days[-1] for counts in (imported, local or imported))
    daily, values = np.zeros((last_day + 1 - first_day, imported.values.shape[1])), typical_values(imported)
    if imported.history is not None:
        final = np.median(final_counts(imported, None, 0, DRAWS), axis=0)
        values[-len(final) :] = final
    for (row, series), count in np.ndenumerate(np.nan_to_num(values)):
        end, span = imported.last_days[row] + 1 - first_day, imported.spans[row, series]
        daily[end - span : end, series] += count / span
    arrivals = DatedValues(
        first_day, imported.dated, daily, imported.groups, "zero", None, 0.0 if local is None else None
    )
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
    return model.replace(
        disease=with_flows(
            model.disease, (*model.disease.flows, Birth(stream.target, people="arrivals")), model.disease.susceptible
        ),
        parameters=parameters,
        observe=model.observe
        if isinstance(stream.reporting, float | int)
        else model.observe | {name: replace(stream, reporting=Formula("imported_seen"))},
        notes=(*model.notes, note),
    )
