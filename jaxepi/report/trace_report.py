"""The HTML report of a trace."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxepi.data.sources import PathLike
from jaxepi.report.pages import Section, write_page
from jaxepi.report.parameter_plots import plot_chains
from jaxepi.report.style import day_title

if TYPE_CHECKING:
    from jaxepi.workflows.people.trace_result import Trace


def write_trace_report(trace: "Trace", path: PathLike, next_tests: pd.DataFrame | None) -> None:
    """Today's ranking, people by days, sources, diagnostics and assumptions."""
    ranking = trace.ranking()
    today = (
        f"About {ranking['p_infected'].sum():.1f} of {len(ranking):,} people are infected on the last day of the log, "
        f"{day_title(trace.contacts.dates[-1])}."
    )
    sections = [Section("Today's ranking", today, table=ranking.head(50))]
    if next_tests is not None:
        sections.append(
            Section(
                "Whom to test tomorrow",
                "Best first, by the chosen rule; the default is the chance that a test tomorrow would find "
                "the infection. "
                "p_infected is for today, and includes those not yet detectable. Uncertainty is its spread over Gibbs "
                "draws, or under the other methods only the part due to close contacts. Those who tested positive "
                "lately are passed over.",
                table=next_tests,
            )
        )
    if trace._run.bound.symptoms is not None:
        sections.append(Section("Likely infected, with no symptoms reported", table=trace.without_symptoms()))
    sections.append(Section("People by days", figures=[trace.plot()]))
    if trace.method == "gibbs":
        sections.append(
            Section("Probable sources", "The probability is over all their meetings.", table=trace.sources().head(30))
        )
    if len(trace.summary):
        chains = [plot_chains(trace)] if trace.summary["r_hat"].notna().any() else []
        sections.append(Section("Parameters and diagnostics", "Rates are hazards per day.", chains, trace.summary))
    sections.append(Section("Assumptions", points=trace.assumptions))
    write_page(
        path, "Who is infected?", trace._headline, sections, warn=not trace.converged or trace.method == "diffusion"
    )
