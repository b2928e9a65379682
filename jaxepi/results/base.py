"""What every result shares."""

import abc
from collections.abc import Iterable

import pandas as pd

from jaxepi import report
from jaxepi.core.findings import FIELDS, Finding, Findings, heard, with_code
from jaxepi.data.files.output import number_text, write_table
from jaxepi.data.files.sources import PathLike


class Result(abc.ABC):
    """A result has a ``summary``, a whole table and a plot, and shows itself in a terminal or a notebook."""

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The whole result."""

    @abc.abstractmethod
    def plot(self) -> "report.Figure":
        """Its main plot."""

    @abc.abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        """A headline, the table under it, and whether the headline is a warning."""

    @property
    def findings(self) -> Findings:
        """Contradictions, doubts and notes, but for any that are silenced."""
        return heard(self._found())

    def _found(self) -> Iterable[Finding]:
        return ()

    def _warnings(self) -> Findings:
        return self.findings.at("contradiction", "doubt")

    def to_csv(self, path: PathLike) -> None:
        """Write ``to_frame()``."""
        write_table(self.to_frame(), path)

    def __repr__(self) -> str:
        headline, table, _ = self._shown()
        return as_text(headline, table)

    def _repr_html_(self) -> str:
        headline, table, warn = self._shown()
        return report.notebook_display(headline, table, warn=warn)


def as_text(headline: str, table: pd.DataFrame) -> str:
    """For a terminal."""
    text = table.to_string(index=any(table.index.names), float_format=number_text, na_rep="", max_rows=60)
    return f"{headline}\n\n{text}" if len(table) else headline


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Columns ``code,level,concerns,message,remedy``."""
    return pd.DataFrame([[getattr(finding, field) for field in FIELDS] for finding in findings], columns=list(FIELDS))


def findings_text(findings: Iterable[Finding]) -> str:
    """One after another, each with its code."""
    return " ".join(map(with_code, findings))


def answer_or_contradiction(answer: str, findings: Findings) -> str:
    """An answer; or in its place, whatever contradicts it."""
    contradictions = findings.at("contradiction")
    return (
        f"No answer is given, since it would contradict a plain fact. {findings_text(contradictions)}"
        if contradictions
        else answer
    )
