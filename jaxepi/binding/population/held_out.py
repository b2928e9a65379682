"""The probability of counts that a fit did not see, under each of its draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.binding.parameters.builder import ValueBuilder
from jaxepi.binding.population.alignment import Data, aligned_stream, needed_counts, without_empty_samples
from jaxepi.binding.population.engines import batches
from jaxepi.binding.population.fitted import Fitted, placed
from jaxepi.binding.population.projection import MAX_HORIZON, with_future_steps
from jaxepi.binding.population.streams import draw_reports, in_rows, observed_periods, stream_slot
from jaxepi.core.arguments import checked_seed
from jaxepi.core.descriptions import dependencies_of
from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.core.keys import Purpose, key_from
from jaxepi.data.series.counts import Counts, place_of
from jaxepi.models.population.streams import Stream


class HeldOut(NamedTuple):
    """One stream's new counts by date and any group, and by draw too their log probabilities and replicates."""

    observed: xr.DataArray
    log_probability: xr.DataArray
    replicated: xr.DataArray


@jax.enable_x64()
def predict_held_out(fit: Fitted, new_counts: Data, seed: int) -> dict[str, HeldOut]:
    """Each draw runs on as in a forecast. One that cannot be solved gives the counts no probability."""
    bound, seed = fit.bound, checked_seed(seed)
    given = _aligned(fit, new_counts)
    unseen = {name: _unseen(fit, name, counts) for name, counts in given.items() if name in bound.data}
    unseen = {name: counts for name, counts in unseen.items() if len(counts.values)}
    if not unseen:
        raise InputError("The fit has seen all of these counts. Give later ones, or fit without some.")
    last_day = max(int(counts.last_days[-1]) for counts in unseen.values())
    days = max(last_day + 1 - bound.timeline.origin, bound.timeline.days)
    if days - bound.timeline.days > MAX_HORIZON:
        raise InputError(f"The new counts end over {MAX_HORIZON:,} days after the fit. Look for a mistyped date.")
    streams = tuple(_in_new_rows(fit, stream, unseen, given, days) for stream in bound.joint.streams)
    joint = replace(bound.joint, days=days, streams=streams)
    with placed([fit]):
        (prediction,) = batches.project(fit.engine, with_future_steps([fit], [joint], seed), scored=True)
    solved = np.asarray(prediction.ok)[:, None, None]
    found = {}
    for index, (stream, predicted) in enumerate(zip(streams, prediction.streams, strict=True)):
        if stream.name not in unseen:
            continue
        counts, random = unseen[stream.name], np.random.default_rng(key_from(seed, Purpose.REPORTS, index))
        log_probability = np.where(solved, predicted.log_likelihood, -np.inf)
        expected = predicted.expected._replace(mean=np.where(solved, predicted.expected.mean, 0.0))
        found[stream.name] = HeldOut(
            bound.by_row(counts.values, counts),
            bound.by_row(np.where(np.isnan(counts.values), np.nan, log_probability), counts),
            bound.by_row(draw_reports(random, stream, expected, predicted.noise), counts)[solved[:, 0, 0]],
        )
    return found


def _aligned(fit: Fitted, new_counts: Data) -> dict[str, Counts]:
    model = fit.model
    given = new_counts if isinstance(new_counts, Mapping) else {next(iter(model.observe)): new_counts}
    sample_sizes = {other for own in model.observe.values() if own.of_one_day() for other in own.further_counts()}
    aligned = {}
    for name, source in given.items():
        if name not in needed_counts(model):
            raise unknown_name("stream", name, needed_counts(model))
        counts, fitted = aligned_stream(model, name, source), fit.data[name]
        if counts.dated != fitted.dated or counts.values.shape[1] != fitted.values.shape[1]:
            raise InputError(f"The new counts of {name} must be dated and grouped as the fitted ones are.")
        further = model.observe[name].further_counts() if name in model.observe else []
        if absent := [other for other in further if other not in given]:
            raise InputError(f"To score {name}, give new counts of {listing(absent)} too.")
        of_one_day = name in model.observe and model.observe[name].of_one_day()
        aligned[name] = counts if of_one_day or name in sample_sizes else _in_fitted_periods(name, counts, fitted)
    return without_empty_samples(model, aligned)


def _in_fitted_periods(name: str, counts: Counts, fitted: Counts) -> Counts:
    """A reader tells the period from the gaps between dates, which a few rows by themselves do not show."""
    periods = np.unique(fitted.spans[~np.isnan(fitted.values)])
    period = int(periods[0])
    alone = len(counts.values) == 1
    if alone and len(periods) == 1 and (counts.last_days[0] - fitted.last_days[-1]) % period == 0:
        return replace(counts, spans=np.full_like(counts.spans, period))
    if (alone or len(periods) == 1) and counts.spans.min() != period:
        raise InputError(
            f"The new counts of {name} were read as covering {counts.spans.min()} day(s) each, and the fitted ones "
            f"cover {period}. Give them as part of the whole series, with any that are not to be scored left blank."
        )
    return counts


def _unseen(fit: Fitted, name: str, counts: Counts) -> Counts:
    """The counts that cover no day of a fitted one."""
    timeline, fitted = fit.bound.timeline, fit.data[name]
    seen_so_far = np.zeros((timeline.days + 1, counts.values.shape[1]), int)
    for row, series in np.argwhere(~np.isnan(fitted.values)):
        end = fitted.last_days[row] + 1 - timeline.origin
        seen_so_far[end + 1 - fitted.spans[row, series] : end + 1, series] = 1
    seen_so_far = np.cumsum(seen_so_far, axis=0)
    ends = np.broadcast_to((counts.last_days + 1 - timeline.origin)[:, None], counts.spans.shape)
    starts = ends - counts.spans
    before, after = (np.take_along_axis(seen_so_far, days.clip(0, timeline.days), 0) for days in (starts, ends))
    new = (before == after) & ~np.isnan(counts.values)
    earliest = timeline.days if fit.engine.filters else timeline.lead_in
    too_early = np.argwhere(new & (starts < earliest))
    if len(too_early):
        limit = "a filter scores only what follows its last count" if fit.engine.filters else "the fit starts later"
        raise InputError(f"{name} on {place_of(counts, *too_early[0])} cannot be scored: {limit}. Leave it out.")
    rows = new.any(axis=1)
    values = np.where(new, counts.values, np.nan)
    return Counts(counts.last_days[rows], values[rows], counts.spans[rows], counts.dated, counts.groups, counts.name)


def _in_new_rows(
    fit: Fitted, stream: Stream, unseen: Mapping[str, Counts], given: Mapping[str, Counts], days: int
) -> Stream:
    """The stream with its new counts, complete. One that has none gets a blank last day."""
    model, timeline, name = fit.model, fit.bound.timeline, stream.name
    if name not in unseen:
        shape = (1, fit.data[name].values.shape[1])
        blank = Counts(np.array([timeline.origin + days - 1]), np.full(shape, np.nan), np.ones(shape, int))
        return in_rows(stream, blank, timeline, days)
    counts = unseen[name]
    periods = observed_periods(model, name, counts, timeline.origin, days)
    snapshot = stream.snapshot and bool(np.all(counts.spans == 1))
    if fit.engine.filters and snapshot != stream.snapshot:
        raise InputError(f"The filter followed daily counts of {name}, so the new ones must be daily too.")
    stream = replace(in_rows(stream, counts, timeline, days), periods=periods)
    if not model.observe[name].further_counts():
        return stream
    # How many were tested is known for the new days too.
    inputs = {key: _joined(own, given[key]) if key in given else own for key, own in fit.data.items()}
    build = ValueBuilder(model.groups, replace(timeline, days=days), named=dependencies_of(model))
    return replace(stream, quantity=model.observe[name].quantity(stream_slot(model, name, inputs, build)))


def _joined(fitted: Counts, new: Counts) -> Counts:
    """Both sets of rows. Where both have a count, the fitted one stands."""

    def merged(field: str) -> pd.DataFrame:
        old, later = (pd.DataFrame(getattr(counts, field), counts.last_days) for counts in (fitted, new))
        return old.combine_first(later).sort_index()

    values = merged("values")
    spans = merged("spans").to_numpy(int)
    return Counts(values.index.to_numpy(), values.to_numpy(), spans, fitted.dated, fitted.groups, fitted.name)
