"""The HTML report of a fit and its forecast."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core.errors import listing
from jaxepi.data.dates import span_text
from jaxepi.data.prior_spec import time_text
from jaxepi.data.sources import PathLike
from jaxepi.report.course_plots import plot_reproduction_number, plot_states
from jaxepi.report.fit_plots import plot_counts
from jaxepi.report.maps import plot_spread
from jaxepi.report.pages import Section, write_page
from jaxepi.report.parameter_plots import plot_chains, plot_prior_and_posterior
from jaxepi.workflows.population.checking import coverage

if TYPE_CHECKING:
    from jaxepi.workflows.population.fit_result import Fit
    from jaxepi.workflows.population.forecast_result import Forecast


def write_fit_report(forecast: "Forecast", path: PathLike) -> None:
    """The verdict, the fit against its data, the forecast, R(t), the parameters, diagnostics and assumptions."""
    fit = forecast.fit
    observed = fit._groups["observed_data"]
    replicated = fit._groups["posterior_predictive"]
    sources = " ".join(
        f"Of the counts of {name} (column \u201c{counts.name}\u201d, {span_text(counts.dates)}), "
        f"{coverage(observed[name], replicated[name]):.0%} are within the 90% interval."
        for name, counts in fit._bound.data.items()
    )
    sections = [
        Section("Fit against data", f"{sources} All intervals here are equal-tailed.", [plot_counts(fit)]),
        _forecast_section(forecast),
        *_reproduction_section(forecast),
        *_hidden_sections(fit),
        Section(
            "Prior against posterior",
            "Where the two look alike, the data said little and the result rests on the prior. "
            "Each is scaled to its peak.",
            [plot_prior_and_posterior(fit)],
        ),
        Section(
            "Diagnostics",
            f"{fit.description} The traces are of the parameters with the highest R-hat.",
            [plot_chains(fit)],
            fit.summary,
        ),
        Section("Assumptions", "The intervals do not allow for any of these being wrong.", points=fit.assumptions),
    ]
    title = f"{'Scenario' if forecast.scenario else 'Fit and forecast'}: {listing(fit.model.observe)}"
    write_page(path, title, fit._headline, sections, warn=not fit.converged or bool(fit.misfits))


def _forecast_section(forecast: "Forecast") -> Section:
    text = "Each date ends a reporting period. The intervals include reporting noise."
    if forecast.scenario:
        changes = (
            f"{scale.parameter} is multiplied by {scale.factor:g} from {time_text(scale.start)}"
            for scale in forecast.scenario
        )
        timeline, past = forecast.fit._bound.timeline, ""
        if any(timeline.day_of(scale.start, "scenario") < timeline.days for scale in forecast.scenario):
            past = " That is before the counts end, so it shows what would have happened instead."
        text = f"In this scenario {' and '.join(changes)}.{past} {text}"
    text = f"{text} {forecast._outlook}"
    figure = plot_counts(forecast.fit, forecast, baseline=forecast.baseline, recent=True)
    return Section("Forecast", text, [figure], forecast.summary)


def _reproduction_section(forecast: "Forecast") -> list[Section]:
    course, fitted_days = (forecast.baseline or forecast).reproduction_number(), forecast.fit._bound.timeline.days
    if not np.isfinite(course).all():
        return [Section("R(t)", "There is no reproduction number, because the infectious never stop being so.")]
    latest = course[:, fitted_days - 1]
    low, median, high = np.quantile(latest, [0.05, 0.5, 0.95])
    text = (
        f"On the last day of the data, R(t) is {median:.2f} (90% interval {low:.2f} to {high:.2f}), and is above 1 in "
        f"{float((latest > 1).mean()):.0%} of draws. The last days rest on few counts, since new infections take time "
        "to show."
    )
    if forecast.fit.model.groups:
        text += " It is for all groups as one system, and follows those where spread is fastest."
    changed = None
    if forecast.scenario:
        first = min(forecast.fit._bound.timeline.day_of(scale.start, "scenario") for scale in forecast.scenario)
        changed = forecast.reproduction_number()[:, first:]
    return [Section("R(t)", text, [plot_reproduction_number(course, fitted_days, changed)])]


def _hidden_sections(fit: "Fit") -> list[Section]:
    if not fit._engine.filters and fit.model.coordinates is None:
        return []
    states, sections = fit.states(), []
    if fit._engine.filters:
        infected = states.sel(compartment=list(fit.model.disease.infected))
        sections.append(
            Section("The infected", "Median, 50% and 90%, in the light of all counts.", [plot_states(infected)])
        )
    if fit.model.coordinates is not None:
        sections.append(
            Section(
                "Spread",
                "The median in each region. Area grows with population.",
                [plot_spread(fit.model, states.isel(date=slice(-1)))],
            )
        )
    return sections
