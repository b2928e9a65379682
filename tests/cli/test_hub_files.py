import pandas as pd
import pyarrow.parquet
import pytest

import jaxepi as je

WEEKS = [str(day)[:10] for day in pd.date_range("2023-11-04", periods=14, freq="7D")]


@pytest.fixture
def hub(run, write, tmp_path):
    def hub(names, *flags, listed=None, scale=1, out="hub.csv", encoding="utf-8"):
        lines = [f"{week},{name},{scale * (90 + k % 3 * 20)}\n" for name in names for k, week in enumerate(WEEKS)]
        counts = write("date,location,value\n" + "".join(lines), encoding=encoding)
        sizes = "location,population\n" + "".join(f"{name},4000000\n" for name in listed or names)
        files = ["--locations", write(sizes, "sizes.csv", encoding), "--out", tmp_path / out]
        return run("hub", counts, "--reference-date", "2024-01-13", *files, *flags)

    return hub


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "listed", "encoding"),
    [
        (["+65", "=x"], None, "utf-8"),
        (["San\u00a0Juan", "b"], ["San Juan", "b"], "utf-8"),
        (["\u0141\u00f3d\u017a", "b"], None, "cp1250"),
    ],
)
def test_every_location_is_forecast_and_scored(hub, run, tmp_path, names, listed, encoding):
    assert hub(names, "--encoding", encoding, listed=listed, encoding=encoding)[0] == 0
    assert set(je.read_hub(tmp_path / "hub.csv")["location"]) == set(listed or names)
    code, _, said = run("score", tmp_path / "hub.csv", "--truth", tmp_path / "counts.csv", "--encoding", encoding)
    assert (code, "8 forecasts" in said) == (0, True)


@pytest.mark.slow
def test_a_location_that_is_left_out_is_named_plainly(hub):
    assert "Left out: Location b has no population in the table of locations." in hub(["a", "b"], listed=["a"])[2]


@pytest.mark.slow
def test_an_ensemble_is_written_in_whole_numbers_as_parquet(hub, write, tmp_path):
    members = ["--model", write("damping = 0.5", "a.toml"), "--model", write("damping = 0.8", "b.toml")]
    assert hub(["01", "02"], *members, out="hub.parquet")[0] == 0
    table = pyarrow.parquet.read_table(tmp_path / "hub.parquet")
    assert [str(table.schema.field(name).type) for name in ("reference_date", "location")] == ["date32[day]", "string"]
    assert all(value % 1 == 0 for value in table["value"].to_pylist())


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        ({"scale": 0.0004}, [], "Only counts"),
        ({"scale": 0.033}, [], "Only counts"),
        ({}, ["--target", "wk inc flu rate"], "is not a count"),
        ({"out": "hub.json"}, [], "as .json"),
    ],
)
def test_what_cannot_be_done_is_refused(hub, tmp_path, options, flags, message):
    code, _, said = hub(["a", "b"], *flags, **options)
    assert (code, message in said, list(tmp_path.glob("hub*"))) == (2, True, [])
