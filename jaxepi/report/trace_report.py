"""The HTML report of a trace."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxepi.core.person_parts import TEST_KINDS
from jaxepi.data.prior_spec import describe_parameter
from jaxepi.data.sources import PathLike
from jaxepi.report.fit_plots import plot_chains
from jaxepi.report.pages import Section, write_page

if TYPE_CHECKING:
    from jaxepi.workflows.trace_result import Trace


def write_trace_report(trace: "Trace", path: PathLike, next_tests: pd.DataFrame | None) -> None:
    """Today's ranking, people by days, sources, diagnostics and assumptions."""
    ranking = trace.ranking()
    today = (
        f"About {ranking['p_infected'].sum():.1f} of {len(ranking):,} people are infected on the last day of the log, "
        f"{trace.contacts.span}."
    )
    sections = [Section("Today's ranking", today, table=ranking.head(50))]
    if next_tests is not None:
        sections.append(
            Section(
                "Whom to test tomorrow",
                "Best first. Those who tested positive lately are passed over.",
                table=next_tests,
            )
        )
    if trace.model.symptoms:
        sections.append(Section("Likely infected, with no symptoms reported", table=trace.without_symptoms()))
    sections.append(Section("People by days", figures=[trace.plot()]))
    if trace.method == "gibbs":
        sections.append(
            Section("Probable sources", "The date is that of the likeliest meeting.", table=trace.sources().head(30))
        )
    if len(trace.summary):
        chains = [plot_chains(trace)] if trace.summary["r_hat"].notna().any() else []
        sections.append(Section("Parameters and diagnostics", "Rates are hazards per day.", chains, trace.summary))
    sections.append(Section("Assumptions", points=_assumptions(trace)))
    write_page(path, "Who is infected?", trace._headline, sections, warn=not trace.converged)


def _assumptions(trace: "Trace") -> list[str]:
    model, bound = trace.model, trace._run.bound
    lines = [
        *model.notes,
        *trace.notes,
        f"The flows are {'; '.join(dict.fromkeys(model.disease.edge_names))}, in daily steps.",
    ]
    given = dict(model.parameters) | {
        f"The chance of starting as {name}": value
        for name, value in model.initial.items()
        if not isinstance(value, list)
    }
    given |= {
        f"The chance of {name} in {where}": value
        for name, chances in model.symptoms.items()
        for where, value in chances.items()
    }
    for kind in sorted({TEST_KINDS[kind] for kind in bound.results.tests["kind"]} if bound.results else ()):
        assay = model.assays[kind]
        given |= {
            f"The sensitivity of {kind} tests": assay.sensitivity,
            f"Their specificity ({kind})": assay.specificity,
        }
        lines.append(f"Pools of {kind} tests follow the {assay.pooling!r} rule.")
    lines += [f"{name}: {describe_parameter(value)}." for name, value in given.items()]
    lines.append(
        "Meetings that the log misses count as infection from outside. Why someone was tested is not used as evidence."
    )
    return lines + [note for part in (bound.contacts, bound.diaries, bound.results) if part for note in part.notes]
