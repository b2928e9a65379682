"""Write api.md from the signatures and docstrings of the public API. A test checks that the page is current."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxepi as je
from jaxepi.results.base import Result

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API

This page lists everything that programs may rely on, and later releases keep it working. Modules that it does not name,
and names that start with `_`, are internal. Results are made by the functions beside them, not by their constructors.
Messages name arguments as the commands do: `--date-format` is `date_format=`, and `--set` is `overrides=`.
Examples follow `import jax, jax.numpy as jnp, jaxepi as je`.

Siblings share a shape:

| Name | Is always |
|---|---|
| `read_*` | a reader of a path or a data frame, which warns of whatever it assumes; workflows take those too |
| `seed` | an argument that makes a workflow repeatable; kernels take a `key` |
| `summary` | on every result, a short table with equal-tailed 90% intervals from `q5` to `q95` |
| `to_frame()`, `to_csv(path)` | on every result, the whole of it, as the commands write it |
| `plot()`, `report(path)` | on every result a matplotlib figure, and on most a self-contained HTML page |
| `posterior`, `idata`, `verdict`, `converged` | the draws, the same for ArviZ, and whether to trust them |
| `replace(...)` | a copy of a model with some arguments changed |
"""
SECTIONS = {
    "Diseases and parameters": "Disease Infection Transition Transfer Birth Death Ageing catalogue PerGroup Pooled "
    "Steps RandomWalk Seasonal Holiday Formula Covariate Forced",
    "Population models": "Model read_model Observation Incidence Prevalence PositiveTests Survey Measurement Delay "
    "Gravity TransmissionNoise ReportingNoise Stepping",
    "Counts": "read_counts Counts read_populations read_mixing merge_bands boarding_school",
    "Nowcasts": "nowcast Nowcast",
    "Simulate, fit and forecast": "simulate Simulation fit Fit Verdict load_fit Forecast Scale compare Comparison "
    "optimise Estimate estimate_states StateEstimates fit_each Fits cache_programs",
    "Tracking and networks": "read_totals Totals track Track UndetectedCases plot_phase_diagram read_network Network "
    "Degrees analyse_network NetworkAnalysis",
    "People": "PeopleModel read_people_model PerPerson Assay read_contacts read_line_list Contacts graphs "
    "read_symptoms Symptoms read_tests Tests read_onsets Onsets "
    "simulate_people Outbreak fit_diaries DiaryFit trace Trace",
    "Weekly forecasts": "WeeklyModel read_weekly_model forecast_hub backtest read_hub average_quantiles score Scores",
    "For your own JAX code": "kernels chaos",
    "Errors": "JaxepiError InputError NumericalError JaxepiWarning",
}


def page() -> str:
    """The whole page."""
    parts = [HEAD]
    for title, names in SECTIONS.items():
        parts += [f"## {title}\n", *(entry(name, getattr(je, name)) for name in names.split())]
    return "\n".join(parts)


def entry(name: str, thing: Any) -> str:
    """A function, a class with its members, or a module with its contents."""
    text = markdown(thing.__doc__)
    if inspect.ismodule(thing):
        members = (entry(f"{name}.{member}", getattr(thing, member)) for member in thing.__all__)
        return "\n".join([f"### `{name}`\n\n{text}\n", *members])
    made_for_users = re.search(r"makes? these|from `estimate_states`", text, re.IGNORECASE)
    if not made_for_users and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        text = f"`{name}{arguments(thing)}`\n\n{text}"
    lines = [member_line(thing, name) for name in members_of(thing)]
    members = "".join(filter(None, lines))
    return f"### `{name}`\n\n{text}\n" + (f"\n{members}" if members else "")


def members_of(thing: Any) -> list[str]:
    """A class's own public members, and those that every result has."""
    owners = [thing, *[Result] * issubclass(thing, Result)] if inspect.isclass(thing) else []
    return [name for name in dict.fromkeys(name for owner in owners for name in vars(owner)) if name[0] != "_"]


def member_line(owner: type, name: str) -> str | None:
    """A method or property. Plain attributes stand in the class's own docstring."""
    member = inspect.getattr_static(owner, name)
    if isinstance(member, property | cached_property):
        label = name
    elif inspect.isfunction(member) or isinstance(member, staticmethod):
        member, label = getattr(owner, name), name + arguments(getattr(owner, name))
    else:
        return None
    return f"- `.{label}`: " + re.sub(r"\n+", "\n  ", markdown(member.__doc__)) + "\n"


def arguments(function: Any) -> str:
    """A signature without annotations, and with the defaults that are short."""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=shown(parameter.default))
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def shown(default: Any) -> Any:
    plain = default is None or isinstance(default, str | int | float | tuple)
    return default if default is inspect.Parameter.empty or (plain and len(repr(default)) < 30) else ...


def markdown(docstring: str) -> str:
    """A docstring with its lists of arguments and attributes as bullets."""
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).replace("``", "`").replace("::\n", ":\n").split("\n\n"):
        if paragraph.startswith(("Args:", "Attributes:")):
            paragraph = re.sub(r"(?m)^    ([*\w]+):", r"- `\1`:", paragraph.partition("\n")[2]).replace(" " * 8, "  ")
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
