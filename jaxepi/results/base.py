"""What every result shares."""

import abc

import pandas as pd

from jaxepi import report
from jaxepi.data.output import number_text, write_table
from jaxepi.data.sources import PathLike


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

    def to_csv(self, path: PathLike) -> None:
        """Write ``to_frame()``."""
        write_table(self.to_frame(), path)

    def __repr__(self) -> str:
        headline, table, _ = self._shown()
        text = table.to_string(index=any(table.index.names), float_format=number_text, na_rep="", max_rows=60)
        return f"{headline}\n\n{text}"

    def _repr_html_(self) -> str:
        headline, table, warn = self._shown()
        return report.notebook_display(headline, table, warn=warn)
