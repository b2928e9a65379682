"""``trace``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from jaxepi.cli import options
from jaxepi.cli.options import OutFolder, Seed
from jaxepi.cli.runtime import NOT_CONVERGED, prepare


def _option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


def trace(
    contacts: Annotated[
        Path, Argument(metavar="CONTACTS", help="time,person_a,person_b, or t i j.", show_default=False)
    ],
    model: Annotated[str, _option("NAME|FILE", "sis, sir, seir, or a TOML file.")],
    out: OutFolder,
    tests: Annotated[Path | None, _option("FILE", "time,person,group,result, and perhaps kind and pool.")] = None,
    groups: Annotated[Path | None, _option("FILE", "person,group: households, classes or pools.")] = None,
    symptoms: Annotated[Path | None, _option("FILE", "time,person, then a column for each symptom.")] = None,
    method: Annotated[str | None, _option("gibbs|mean-field|diffusion", "By default, chosen by size.")] = None,
    pooling: Annotated[str | None, _option("any|linear", "How a pool's members make its result.")] = None,
    budget: Annotated[int | None, _option("K", "Also choose this many tests for tomorrow.")] = None,
    rule: Annotated[str, _option("risk|paper|split|pools", "How to choose them.")] = "risk",
    settings: Annotated[
        list[str] | None, _option("NAME=VALUE", "Override part of the model, such as sensitivity=0.9.", "--set")
    ] = None,
    learn: Annotated[str | None, _option("gradient|nuts|none", "How mean field and diffusion learn rates.")] = None,
    draws: Annotated[int | None, _option("N", "Draws from each chain.")] = None,
    days: Annotated[int | None, _option("N", "Cut or repeat the log to this many days.")] = None,
    origin: Annotated[str | None, _option("DATETIME", "For times in seconds, when t is 0.")] = None,
    date_format: Annotated[str | None, _option("F", "How dates are written, such as %d/%m/%Y.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark of the weights.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The text encoding.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, in each workbook.")] = None,
    seed: Seed = 0,
) -> None:
    """Each person's chance of being infected, from contacts, pooled or individual tests, and symptoms."""
    prepare(out)
    overrides = options.parse_overrides(settings) | ({"pooling": pooling} if pooling else {})
    from jaxepi.data.contact_reader import read_contacts
    from jaxepi.data.output import staged_folder, write_csv
    from jaxepi.data.symptoms import read_diaries
    from jaxepi.data.tests import read_results
    from jaxepi.workflows import arguments
    from jaxepi.workflows.people import choosing_tests, tracing
    from jaxepi.workflows.people.model_files import read_people_model

    arguments.whole_number("The budget", budget or 0, 0, 10**12)
    arguments.one_of("rule", rule, choosing_tests.RULES)
    reading: dict[str, Any] = {"date_format": date_format, "encoding": encoding, "sheet": sheet}
    log = read_contacts(contacts, groups=groups, days=days, origin=origin, decimal=decimal, **reading)
    evidence: dict[str, Any] = {
        "tests": tests and read_results(tests, log, **reading),
        "symptoms": symptoms and read_diaries(symptoms, log, **reading),
    }
    built = read_people_model(model, contacts=log, overrides=overrides, **evidence)
    result = tracing.trace(built, log, method=method, learn=learn, draws=draws, seed=seed, **evidence)
    chosen = None if budget is None else result.allocate(budget, rule=rule)
    with staged_folder(out) as folder:
        result.to_csv(folder / "risk.csv")
        write_csv(result.summary.reset_index(), folder / "summary.csv")
        if chosen is not None:
            write_csv(chosen, folder / "test_next.csv")
        result.report(folder / "report.html", next_tests=chosen)
    print(result)
    print(f"Open {out / 'report.html'} for the plots and the assumptions.", file=sys.stderr)
    if not result.converged:
        raise Exit(NOT_CONVERGED)
