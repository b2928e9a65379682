"""Run a model for a few more days than it has, so that series of similar lengths share their compiled programs.

The extra days change nothing. The state and every rate stand still on them, and their rows have no report.
"""

from dataclasses import replace

import numpy as np

from jaxepi.models.density import Values
from jaxepi.models.lengths import padded_length, to_length
from jaxepi.models.parameters import map_values, values_in
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.periods import Periods
from jaxepi.models.population.streams import Stream

_MOST_GROUPS = 8
"""With more, the extra days cost more than compiling does."""


def padded(model: JointModel) -> JointModel:
    """The model on one of a few numbers of days; or as it is, if extra days could matter or would not pay."""
    if not _can_pad(model):
        return model
    needed = max((value.padded_days(model.days) for value in values_in(model)), default=0)
    days = needed or padded_length(model.days)
    streams = tuple(_with_spare_rows(stream, days) for stream in model.streams)
    longer = map_values(lambda value: value.padded(days), replace(model, streams=streams))
    return replace(longer, days=days, real_days=np.array(model.days))


def resized(values: Values, model: JointModel) -> Values:
    """Values by draw, with the sites that grow with time cut or padded with zeros to this model's lengths."""
    values = dict(values)
    for value in values_in(model):
        for name, length in value.site_lengths(model.days).items():
            steps = values.get(name.removesuffix("_future") + "_steps") if name.endswith("_future") else None
            own = values.get(name, None if steps is None else steps[:, :0])
            if own is None or not length:
                values.pop(name, None)
            elif own.shape[1] != length:
                values[name] = np.moveaxis(to_length(np.moveaxis(own, 1, 0), length), 0, 1)
    return values


def _can_pad(model: JointModel) -> bool:
    if model.real_days is not None or model.stepping is not None or model.shocks is not None:
        return False
    if np.size(model.population) > _MOST_GROUPS or not all(stream.quantity.paddable for stream in model.streams):
        return False
    return all(value.can_pad(model.days) for value in values_in(model))


def _with_spare_rows(stream: Stream, days: int) -> Stream:
    periods = stream.periods
    rows, regular = len(np.asarray(periods.last_days)), periods.regular
    if not np.any(periods.observed):
        # A forecast has the same number of rows each day, and they start a day later.
        regular = None
    else:
        rows = (days - regular[0]) // regular[1] if regular else padded_length(rows)
    spare = Periods(
        row_of_day=to_length(periods.row_of_day, days, rows),
        counts=to_length(periods.counts, rows),
        observed=to_length(periods.observed, rows),
        opens=to_length(periods.opens, days),
        last_days=to_length(periods.last_days, rows, days),
        regular=regular,
        limits=None if periods.limits is None else to_length(periods.limits, rows, -1),
        widest=periods.widest,
    )
    shares = stream.reporting.completeness
    reporting = replace(stream.reporting, completeness=None if shares is None else shares.with_rows(rows))
    return replace(stream, periods=spare, reporting=reporting)
