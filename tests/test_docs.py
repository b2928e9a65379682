"""The manual's examples run, its links lead somewhere, and its API page matches the docstrings."""

import re
from pathlib import Path

import pandas as pd
import pytest

import jaxepi as je
from docs import write_api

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


def test_the_api_page_is_current_and_has_every_public_name():
    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.page(), "run: python docs/write_api.py"
    assert sorted(" ".join(write_api.SECTIONS.values()).split()) == sorted(je.__all__)
