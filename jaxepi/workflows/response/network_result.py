"""The result of ``analyse_network``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxepi.data.output import number_text
from jaxepi.data.sources import PathLike
from jaxepi.models.network.degrees import Degrees

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class NetworkAnalysis:
    """What theory, and any simulation, say of an outbreak. ``analyse_network`` makes these.

    Attributes:
        degrees: The degree distribution.
        simulated: The chance and size of an outbreak in cascades on the graph, with standard errors.
        notes: What was assumed.
    """

    degrees: Degrees
    _table: pd.DataFrame
    simulated: dict[str, float]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each R0 given.

        ``outbreak_chance`` and ``final_size`` are under the distancing given, which leaves ``reproduction_number``.
        ``contact_fraction`` and ``gathering_limit`` are the mildest measures that would each alone prevent an
        outbreak, and ``share_removed`` is whom that limit affects.
        """
        return self._table.copy()

    def to_dict(self) -> dict[str, float]:
        """Every figure by name, at the median R0 if several were given. A limit that is not needed is infinite."""
        return self.summary.iloc[:, 0].to_dict() | {
            f"simulated_{name}": value for name, value in self.simulated.items()
        }

    @property
    def summary(self) -> pd.DataFrame:
        """The theory's figures, with 90% intervals if several R0 were given."""
        levels = {"value": 0.5} if len(self._table) == 1 else {"median": 0.5, "q5": 0.05, "q95": 0.95}
        quantiles = np.quantile(self._table, list(levels.values()), axis=0, method="nearest")
        return pd.DataFrame(quantiles.T, self._table.columns.rename("figure"), list(levels))

    def plot(self) -> "Figure":
        """The degree distribution, the final size against R0, and what each kind of distancing buys."""
        from jaxepi.report.network_report import plot_network

        return plot_network(self)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML report."""
        from jaxepi.report.network_report import write_network_report

        write_network_report(self, path)

    def __repr__(self) -> str:
        simulated = "".join(f"\nsimulated {name}: {number_text(value)}" for name, value in self.simulated.items())
        return self.summary.to_string(float_format=number_text) + simulated

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(
            "".join(f"Simulated {name}: {number_text(x)}. " for name, x in self.simulated.items()), self.summary
        )
