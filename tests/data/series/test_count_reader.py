import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.data.files import sources

pytestmark = pytest.mark.usefixtures("quietly")

DAYS = [datetime.date(2020, 3, 11) + datetime.timedelta(day) for day in range(4)]
VALUES = [12, 1234, 0, 987]
NAN = np.nan


def table(header="date,cases", date="%Y-%m-%d", number=str, delimiter=",", newline="\n"):
    rows = [f"{day.strftime(date)}{delimiter}{number(value)}" for day, value in zip(DAYS, VALUES, strict=True)]
    return newline.join([header, *rows, ""])


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return buffer.getvalue()


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["Daily cases"], [], ["Date", "Cases"], *zip(DAYS, VALUES, strict=True), ["Total", sum(VALUES)]):
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


SPELLINGS = {
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table("date\tcases", delimiter="\t", newline="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": table("Datum;Fälle", "%d.%m.%Y", delimiter=";").encode("cp1252"),
    "decimal comma": table("date;cases", number=lambda n: f"{n},0", delimiter=";"),
    "dots for thousands": table("date;cases", number=lambda n: f"{n:,}".replace(",", "."), delimiter=";"),
    "commas for thousands": table(number=lambda n: f'"{n:,}"'),
    "spaces for thousands": table(number=lambda n: f"{n:,}".replace(",", "\u202f")),
    "floats": table(number=lambda n: f"{n}.0"),
    "title": "Daily cases, all ages\nExported,2020-04-01\n\n,\n"
    + table(" DATE , Cases ")
    + "\n\nSource: the ministry\n",
    "units": table("date,cases\n,people"),
    "sep line": "sep=;\n" + table("date;cases", delimiter=";"),
    "comments": "# made by hand, mostly\n" + table(),
    "old mac": table(newline="\r"),
    "newest first": "\n".join(["date,cases", *table().splitlines()[:0:-1]]),
    "no header": table().partition("\n")[2],
    "wide": "place,3/11/20,3/12/20,3/13/20,3/14/20\nhere,12,1234,0,987\n",
    "serial dates": "date,cases\n" + "".join(f"{43901 + day},{value}\n" for day, value in enumerate(VALUES)),
    "gzip": gzip.compress(table().encode(), mtime=0),
    "zip": zipped(counts=table()),
    "xlsx": workbook(),
} | {
    form: table(date=form)
    for form in (
        "%d/%m/%Y",
        "%m/%d/%y",
        "%Y%m%d",
        "%d-%b-%y",
        '"%A, %B %d, %Y"',
        "%d März %Y",
        "%Y-%m-%dT18:00:00+01:00",
    )
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_counts(write, spelling):
    counts = je.read_counts(write(SPELLINGS[spelling]))
    assert counts.dates.tolist() == DAYS
    assert counts.values[:, 0].tolist() == VALUES


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"date": DAYS, "cases": VALUES}),
        pd.Series(VALUES, pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"), dtype="Int64"),
        pd.DataFrame({"date": DAYS, "cases": np.array(VALUES, float)}, index=[7, 7, 3, 1]),
    ],
)
def test_data_frames(frame):
    counts = je.read_counts(frame)
    assert (counts.dates.tolist(), counts.values[:, 0].tolist()) == (DAYS, VALUES)


@pytest.mark.parametrize(
    ("text", "options", "last", "values", "spans"),
    [
        ("date,n\n2020-01-03,3\n2020-01-05,5\n2020-01-06,1", {}, "2020-01-06", [3, NAN, 5, 1], [1, 1, 1, 1]),
        (
            "date,n\n2020-01-03,3\n2020-01-05,5\n2020-01-06,1",
            {"gaps": "next"},
            "2020-01-06",
            [3, NAN, 5, 1],
            [1, 1, 2, 1],
        ),
        ("date,n\n2020-01-04,3\n2020-01-11,5\n2020-01-25,1", {}, "2020-01-25", [3, 5, NAN, 1], [7, 7, 7, 7]),
        ("week starting,n\n2020-01-06,3\n2020-01-13,5", {}, "2020-01-19", [3, 5], [7, 7]),
        ("week,n\n2020-W53,3\n2021-W01,5", {}, "2021-01-10", [3, 5], [7, 7]),
        ("year,week,n\n2020,53,3\n2021,1,5", {}, "2021-01-10", [3, 5], [7, 7]),
        ("month,n\n2020-01,3\n2020-02,5", {}, "2020-02-29", [3, 5], [31, 29]),
        (
            "date,n\n2020-01-02,3\n2020-01-06,5\n2020-01-09,1\n2020-01-13,2",
            {},
            "2020-01-13",
            [3, 5, 1, 2],
            [4, 4, 3, 4],
        ),
        ("t,n\n1,3\n2,NA\n3,5", {}, "3", [3, NAN, 5], [1, 1, 1]),
        ("t,n\n1,3\n2,-1\n3,5\n4,90", {"exclude": [4]}, "4", [3, NAN, 5, NAN], [1, 1, 1, 1]),
        ("t,n\n1,30\n2,32\n3,31\n4,35", {"cumulative": True}, "4", [NAN, 2, NAN, 4], [1, 1, 1, 1]),
        ("t,n\n1,30\n2,32\n3,\n4,39", {"cumulative": True, "start": 2}, "4", [2, NAN, 7], [1, 1, 2]),
        (
            "t,n\n0,98\n1,99\n2,101\n3,10\n4,104\n5,106",
            {"cumulative": True, "start": 2},
            "5",
            [2, NAN, NAN, 2],
            [1] * 4,
        ),
        ("t,n\n1,3\n1,4\n2,5", {"duplicates": "sum"}, "2", [7, 5], [1, 1]),
        ("t,n\n1,3\n1,4\n2,5", {"duplicates": "last"}, "2", [4, 5], [1, 1]),
        ("date,n\n03/04/2020,3\n04/04/2020,4", {"date_format": "%d/%m/%Y"}, "2020-04-04", [3, 4], [1, 1]),
    ],
)
def test_periods(write, text, options, last, values, spans):
    counts = je.read_counts(write(text), **options)
    assert str(counts.dates[-1]) == last
    np.testing.assert_array_equal(counts.values[:, 0], values)
    assert counts.spans[:, 0].tolist() == spans


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("date,n\n2020-01-01,32\n2020-01-02,31\n2020-01-03,33", {"cumulative": True}, "total falls on 2020-01-02"),
        ("t,n\n1,1\n2,3\n3,3\n4,8\n5,20", {}, "never fall.*--cumulative"),
        ("date,n\n2020-01-03,3\n2020-01-05,5\n2020-01-06,1", {}, "2020-01-04.*not as zero.*--gaps next"),
        ("date,n\n2020-01-04,3\n2020-01-11,5", {}, "week that ends on its date, a Saturday"),
    ],
)
def test_what_was_assumed_is_said(write, text, options, note):
    with pytest.warns(je.JaxepiWarning) as caught:
        counts = je.read_counts(write(text), **options)
    assert pd.Series(counts.notes).str.contains(note).any()
    assert [str(warning.message) for warning in caught] == list(counts.notes)


def test_codes_stay_text(write):
    path = write("date,code,n\n2020-01-01,01,3\n2020-01-01,NA,4\n2020-01-01,1,5\n")
    assert je.read_counts(path, group_column="code").groups == ("01", "NA", "1")
    assert je.read_counts(path, where={"Code": "NA"}).values.tolist() == [[4]]
    assert je.read_counts(path, where={"code": "01"}).values.tolist() == [[3]]


@pytest.mark.parametrize(("name", "encoding"), [("Zürich", "cp1252"), ("Москва и область", "cp1251")])
def test_names_in_windows_code_pages(write, name, encoding):
    path = write(f"date,place,n\n2020-01-01,{name},3\n2020-01-02,{name},4\n", encoding=encoding)
    assert je.read_counts(path, group_column="place").groups == (name,)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,n\n03/04/2020,3\n04/04/2020,4", {}, "line 2.*--date-format"),
        ("date,age,n\n2020-01-01,young,3\n2020-01-01,old,4", {}, "2 rows for 2020-01-01.*age.*--duplicates"),
        ("date,cases,deaths\n2020-01-01,3,1", {}, "cases, deaths.*--count-column"),
        ("date,n\n2020-01-01,1.234\n2020-01-02,2.345", {}, "--decimal"),
        ("date,n\n2020-01-01,3\n2020-01-02,few\n2020-01-03,4", {}, "line 3, column 'n': 'few' is not a number"),
        ("date,n\n2020-01-01,3\n2020-02-30,5\n2020-01-03,4", {}, "line 3: '2020-02-30' is not a date"),
        ("date,n\n2020-01-01,3\n2020-01-02,1,234\n2020-01-03,4", {}, "line 3: 3 cells"),
        (table(), {"count_column": "case"}, "no column 'case'. Did you mean 'cases'"),
        (table(), {"where": {"cases": "5"}}, "no row with cases = '5'"),
        (table(), {"start": "2021-01-01"}, "no rows between.*2020-03-11 to 2020-03-14"),
        (table(), {"end": "01/02/2020"}, "not a clear date"),
        ("date,n\n1620-01-01,3\n2020-01-01,3", {}, "over the limit"),
        ("date,n\n", {}, "no rows"),
        ("", {}, "empty"),
        (gzip.compress(table().encode(), mtime=0)[:-12], {}, "cut-off"),
        (zipped(a=table(), b=table()), {}, "a.csv, b.csv"),
    ],
)
def test_doubt_is_an_error_that_names_the_remedy(write, content, options, message):
    with pytest.raises(je.InputError, match=message):
        je.read_counts(write(content), **options)


def test_an_archive_that_unpacks_past_the_limit_is_refused(write):
    with pytest.raises(je.InputError, match="limit of 1 MB"):
        sources.read_bytes(write(gzip.compress(bytes(5_000_000))), limit=1_000_000)


@given(
    spelling=st.sampled_from(sorted(SPELLINGS)),
    at=st.integers(0, 120),
    cut=st.integers(0, 9),
    junk=st.binary(max_size=6),
)
def test_damaged_files_give_counts_or_our_own_error(tmp_path_factory, spelling, at, cut, junk):
    content = SPELLINGS[spelling] if isinstance(SPELLINGS[spelling], bytes) else SPELLINGS[spelling].encode()
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content[:at] + junk + content[at + cut :])
    try:
        counts = je.read_counts(path)
    except je.InputError:
        return
    assert np.nanmin(counts.values) >= 0


def test_populations(write):
    frame = je.read_populations(
        write("Group;Population;Lat;Long\n01;1.200.000;45,5;9,25\nNA;300;0;0\nTotal;1.200.300;;")
    )
    assert list(frame.index) == ["01", "NA"]
    assert frame.to_dict("index")["01"] == {"population": 1.2e6, "lat": 45.5, "lon": 9.25}
    with pytest.raises(je.InputError, match="line 3: the group 'b' needs a population"):
        je.read_populations(write("group,population\na,5\nb,-5\n"))


@pytest.mark.parametrize(
    ("file", "options", "rows", "total"),
    [
        (
            "jhu/time_series_covid19_confirmed_global.csv.gz",
            {"where": {"Country/Region": "Italy"}, "cumulative": True, "start": "2020-09-01", "end": "2021-01-04"},
            126,
            2_166_244 - 269_214,
        ),
        ("epiestim/Flu1918_incidence.csv", {}, 92, 6202),
        ("epiestim/Flu2009_incidence.csv", {}, 32, 129),
        ("boarding_school/influenza_england_1978_school.csv", {"count_column": "in_bed"}, 14, 1559),
    ],
)
def test_published_files(real_data, file, options, rows, total):
    counts = je.read_counts(real_data(file), **options)
    assert (len(counts.last_days), counts.values.sum()) == (rows, total)
