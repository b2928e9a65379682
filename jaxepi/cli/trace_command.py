"""``trace``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from jaxepi.cli import options
from jaxepi.cli.options import DateFormat, Decimal, Encoding, OutFolder, Overrides, Seed, Sheet
from jaxepi.cli.runtime import NOT_CONVERGED, prepare, results_in
from jaxepi.core.errors import listing


def trace(
    contacts: Annotated[
        Path, Argument(metavar="CONTACTS", help="time,person_a,person_b, or t i j.", show_default=False)
    ],
    model: Annotated[str, Option(metavar="NAME|FILE", help="sis, sir, seir, or a TOML file.")],
    out: OutFolder,
    tests: Annotated[
        Path | None, Option(metavar="FILE", help="time,person,group,result, and perhaps kind and pool.")
    ] = None,
    groups: Annotated[Path | None, Option(metavar="FILE", help="person,group: households, classes or pools.")] = None,
    symptoms: Annotated[
        Path | None, Option(metavar="FILE", help="time,person, then a column for each symptom.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="gibbs|mean-field|diffusion", help="By default, chosen by size.")
    ] = None,
    pooling: Annotated[str | None, Option(metavar="any|linear", help="How a pool's members make its result.")] = None,
    budget: Annotated[int | None, Option(metavar="K", help="Also choose this many tests for tomorrow.")] = None,
    rule: Annotated[str, Option(metavar="risk|paper|split|pools", help="How to choose them.")] = "risk",
    settings: Overrides = None,
    learn: Annotated[
        str | None, Option(metavar="gradient|nuts|none", help="How mean field and diffusion learn rates.")
    ] = None,
    draws: Annotated[int | None, Option(metavar="N", help="Draws from each chain.")] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="The first date. No one meets outside the log.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last date, which is taken as today.")] = None,
    days: Annotated[int | None, Option(metavar="N", help="Cut or repeat the log to this many days.")] = None,
    origin: Annotated[str | None, Option(metavar="DATETIME", help="For times in seconds, when t is 0.")] = None,
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    seed: Seed = 0,
) -> None:
    """Each person's chance of being infected, from contacts, pooled or individual tests, and symptoms."""
    prepare(out)
    overrides = options.parse_overrides(settings) | ({"pooling": pooling} if pooling else {})
    from jaxepi.binding.people import choosing_tests
    from jaxepi.core import arguments
    from jaxepi.data.contact_reader import read_contacts
    from jaxepi.data.output import write_table
    from jaxepi.data.symptoms import read_symptoms
    from jaxepi.data.tests import read_tests
    from jaxepi.workflows.model_files import read_people_model
    from jaxepi.workflows.people import tracing

    arguments.whole_number("The budget", budget or 0, 0, 10**12)
    arguments.one_of("rule", rule, choosing_tests.RULES)
    reading: dict[str, Any] = {"date_format": date_format, "encoding": encoding, "sheet": sheet}
    log = read_contacts(
        contacts, groups=groups, start=start, end=end, days=days, origin=origin, decimal=decimal, **reading
    )
    evidence: dict[str, Any] = {
        "tests": tests and read_tests(tests, log, **reading),
        "symptoms": symptoms and read_symptoms(symptoms, log, **reading),
    }
    built = read_people_model(model, contacts=log, overrides=overrides, **evidence)
    result = tracing.trace(built, log, method=method, learn=learn, draws=draws, seed=seed, **evidence)
    chosen = None if budget is None else result.allocate(budget, rule=rule)
    with results_in(out, outdates=("test_next.csv",)) as folder:
        result.to_csv(folder / "risk.csv")
        write_table(result.summary.reset_index(), folder / "summary.csv")
        if chosen is not None:
            write_table(chosen, folder / "test_next.csv")
        result.report(folder / "report.html", next_tests=chosen)
    print(result)
    if chosen is not None:
        print(f"\nTest next: {listing(chosen['person']) or 'no one'}")
    print(f"Open {out / 'report.html'} for the plots and the assumptions.", file=sys.stderr)
    if not result.converged:
        raise Exit(NOT_CONVERGED)
