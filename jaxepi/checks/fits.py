"""Every rule that applies to a fit, by what it needs."""

import numpy as np
import xarray as xr

from jaxepi.binding.population.caveats import findings_on_model, meanings_in
from jaxepi.binding.population.fitted import Fitted
from jaxepi.checks.counts import findings_on_counts
from jaxepi.checks.predictions import low_counts, poor_fit, streams_disagree
from jaxepi.checks.priors import prior_conflict
from jaxepi.checks.reproduction import assumed_immunity, r0_below_r, r_against_growth, r_against_trend
from jaxepi.core.findings import Finding, Findings, about, coded
from jaxepi.core.memory import remembered
from jaxepi.core.verdict import Verdict


def not_converged(verdict: Verdict) -> list[Finding]:
    """The verdict, if it is against the fit."""
    return [] if verdict.converged else [Finding("not-converged", str(verdict))]


def findings_on_fit(fitted: Fitted, verdict: Verdict, spread: xr.Dataset | None) -> list[Finding]:
    """All of them, or without a ``spread`` all but those on R."""
    on_r = [] if spread is None else findings_on_r(fitted, spread)
    return [*not_converged(verdict), *findings_on_draws(fitted), *on_r, *_findings_on_inputs(fitted)]


def misfits_among(findings: Findings) -> Findings:
    """The contradictions and the doubts, but for the verdict."""
    return Findings(finding for finding in findings.at("contradiction", "doubt") if finding.code != "not-converged")


@remembered
def findings_on_draws(fitted: Fitted) -> list[Finding]:
    """Those that the counts and the draws show, with nothing more to compute."""
    predictive = fitted.groups["observed_data"], fitted.groups["posterior_predictive"]
    found = findings_on_counts(fitted.model, fitted.data)
    return [
        *found,
        *poor_fit(*predictive),
        *streams_disagree(*predictive),
        *prior_conflict(fitted),
        *low_counts(fitted),
    ]


def findings_on_r(fitted: Fitted, spread: xr.Dataset) -> list[Finding]:
    """Those that need R(t), as ``Fitted.spread`` gives it with no scenario."""
    found = [*r_against_trend(fitted, spread), *assumed_immunity(fitted, spread)]
    r0 = fitted.groups["posterior"].get(fitted.bound.r0_name)
    if r0 is not None:
        # The spread is of evenly spaced draws.
        chosen = np.linspace(0, r0.size - 1, spread.sizes["draw"]).astype(int)
        found += r0_below_r(fitted.model, np.median(r0.values.ravel()[chosen]), float(spread["whole"][:, 0].median()))
    if fitted.engine.filters:  # A random epidemic can grow or shrink by chance.
        return found
    courses = (spread[name].values[:, : fitted.bound.timeline.days] for name in ("whole", "growing"))
    return [*found, *r_against_growth(fitted.model, *courses)]


def _findings_on_inputs(fitted: Fitted) -> list[Finding]:
    """What was said of the model when it was made, and noted of the counts when they were read."""
    found = [*findings_on_model(fitted.model), *meanings_in(fitted.model, fitted.bound.timeline, fitted.bound.r0_name)]
    for name, counts in fitted.data.items():
        notes = (note for note in coded("reading", counts.notes) if note.level == "note")
        found += [about(name, note, named=len(fitted.data) > 1) for note in notes]
    return found + coded("model", fitted.model.notes)
