"""Any bytes give a result or one of our own errors, and the error says something."""

import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.data.hubs.hub_files import read_locations
from tests.conftest import ROOT

MODELS = ROOT / "models"
CONTACTS = je.graphs.random_daily(3, days=3).with_groups({0: "home", 1: "home"})
HUB = "reference_date,horizon,location,output_type,output_type_id,value\n2024-01-13,0,01,quantile,0.5,3\n"


def uncommented(name):
    return re.sub(r"#.*", "", (MODELS / name).read_text(encoding="utf-8"))


READERS = {
    "counts": (je.read_counts, "date,cases\n2020-03-01,1\n2020-03-02,5\n2020-03-03,7\n"),
    "populations": (je.read_populations, "group,population,lat,lon\na,100,1,2\nb,200,3,4\n"),
    "mixing": (je.read_mixing, "group,a,b\na,1,0.5\nb,0.5,1\n"),
    "network": (je.read_network, "a,b\n1,2\n2,3\n"),
    "contacts": (je.read_contacts, "time,person_a,person_b,weight\n0,a,b,1\n1,b,c,2\n"),
    "line list": (je.read_line_list, "person,infected_by\na,\nb,a\n"),
    "diaries": (lambda path: je.read_symptoms(path, CONTACTS), "time,person,fever\n0,1,yes\n1,2,no\n"),
    "results": (lambda path: je.read_tests(path, CONTACTS), "time,person,group,result\n0,1,,pos\n1,,home,neg\n"),
    "hub": (je.read_hub, HUB),
    "locations": (read_locations, "location,population\n01,5\n02,7\n"),
    "model": (lambda path: je.read_model(path, population=1e5), uncommented(min(MODELS.glob("*.toml")).name)),
    "people model": (lambda path: je.read_people_model(path, contacts=CONTACTS), uncommented("people/households.toml")),
    "weekly model": (je.read_weekly_model, uncommented("weekly/admissions.toml")),
}
ODD = ["", "0", "-1", "1e999", "nan", "inf", "true", "[]", "{}", '""', '"', ",", "\n", "\0", "9" * 30, "[[1]]", "1.5"]


@st.composite
def damaged(draw, text):
    tokens = [token.encode() for token in re.findall(r'"[^"]*"|[\w.-]+|[^\w]', text)]
    words = [index for index, token in enumerate(tokens) if token.strip()]
    for index in draw(st.lists(st.sampled_from(words), min_size=1, max_size=2)):
        tokens[index] = draw(st.sampled_from(ODD).map(str.encode) | st.sampled_from(tokens) | st.binary(max_size=3))
    return b"".join(tokens)


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=120, suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_any_bytes(name, data, write, quietly):
    reader, text = READERS[name]
    path = write(
        data.draw(damaged(text) | damaged(text) | st.binary(max_size=60)),
        "file.toml" if "model" in name else "file.csv",
    )
    try:
        outcome = reader(path)
    except je.JaxepiError as error:
        outcome = str(error) or None
    assert outcome is not None
