"""The manual's examples run, its links lead somewhere, and its API page matches the docstrings."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxepi as je

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, quietly):
    monkeypatch.chdir(tmp_path)
    cases = [100, 120, 131, 160, 171, 150, 140, 220, 260, 270, 330, 350, 290, 280]
    pd.DataFrame({"date": pd.date_range("2020-09-01", periods=14), "cases": cases}).to_csv("cases.csv", index=False)
    namespace = {}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
    assert namespace["je"] is je


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def api_page():
    rows = [
        f"| `{name}` | {' '.join(inspect.getdoc(getattr(je, name)).split(2 * chr(10))[0].split())} |"
        for name in sorted(je.__all__, key=str.lower)
    ]
    head = "# API\n\nEvery public name of `jaxepi`. For arguments, use `help(je.fit)`, or `je.fit?` in a notebook.\n\n"
    return head + "| Name | What it is |\n|---|---|\n" + "\n".join(rows).replace("``", "`") + "\n"


def test_the_api_page_is_current():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == api_page(), "run: python tests/test_docs.py"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(api_page(), encoding="utf-8")
