"""``nowcast``: what incomplete counts will come to."""

from collections.abc import Sequence
from typing import Any

from numpyro.distributions import Distribution

from jaxepi.binding.population.nowcasts import DRAWS
from jaxepi.core import arguments
from jaxepi.core.errors import InputError
from jaxepi.core.findings import announce
from jaxepi.data.series.count_reader import as_counts, read_counts
from jaxepi.data.series.counts import Counts
from jaxepi.data.tables.table import Source
from jaxepi.results.nowcast import Nowcast, nowcast_of


def nowcast(
    data: Counts | Source,
    *,
    completeness: Sequence[float] | Distribution | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    **reading: Any,
) -> Nowcast:
    """Estimate what each date's count will come to, once all late reports and revisions are in.

    Args:
        data: Counts that were read with a ``report_column``, or a file or data frame.
        completeness: If it is known and not to be learnt: the shares of the last counts in order of date, or the
            distribution of the days until a case is reported.
        draws: How many draws.
        seed: The same seed gives the same draws.
        **reading: For a file or a data frame, the arguments of ``read_counts``, such as ``date_column``,
            ``report_column`` and ``as_of``.
    """
    if reading and isinstance(data, Counts):
        raise InputError(f"These counts are already read. Give {next(iter(reading))} to read_counts.")
    counts = as_counts(data, "The counts") if isinstance(data, Counts) or not reading else read_counts(data, **reading)
    draws = arguments.whole_number("draws", draws, 100, 100_000)
    arguments.check_storage(
        draws * min(len(counts.values), 200) * counts.values.shape[1], "Take fewer draws or groups."
    )
    result = nowcast_of(counts, completeness, arguments.checked_seed(seed), draws)
    announce(result.warnings)
    return result
