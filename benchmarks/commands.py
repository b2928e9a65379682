"""What a user waits for: whole commands in new processes, beside those of another checkout in the same run.

Set ``JAXEPI_RIVAL`` to the folder of that checkout. Each starts with an empty cache, and then runs "the next day",
with one more count. ``coupled`` takes far longer than the rest, and runs only when it is named.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from timing import DATA, run

import jaxepi as je

CHECKOUTS = {"ours": Path(__file__).resolve().parents[1]}
CHECKOUTS |= {"rival": Path(os.environ["JAXEPI_RIVAL"])} if "JAXEPI_RIVAL" in os.environ else {}
SCRATCH = Path(tempfile.mkdtemp())


def timed(label, checkout, cache, *arguments, start=("-m", "jaxepi")):
    """Print a fit's time, peak memory, exit code and size, and return its time."""
    out = SCRATCH / f"{label} {checkout}"
    command = [sys.executable, *start, "fit", *map(str, arguments), "--model", "seir", "--out", str(out)]
    environment = os.environ | {"XDG_CACHE_HOME": str(SCRATCH / checkout / cache)}
    started = time.perf_counter()
    with open(SCRATCH / "said.txt", "w") as said:
        process = subprocess.Popen(command, cwd=CHECKOUTS[checkout], env=environment, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
    seconds, size = time.perf_counter() - started, sum(file.stat().st_size for file in out.glob("fit.nc"))
    verdicts = [line[:150] for line in (SCRATCH / "said.txt").read_text().splitlines() if "converge" in line][:1]
    print(
        f"{label}, {checkout}: {seconds:.1f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU), "
        f"{usage.ru_maxrss / 1e6:.1f} GB, fit.nc {size / 1e6:.0f} MB, "
        f"exit code {os.waitstatus_to_exitcode(status)}. {' '.join(verdicts)}",
        flush=True,
    )
    return seconds


def written(name, table):
    table.to_csv(SCRATCH / name, index=False)
    return SCRATCH / name


def italian_days():
    source = DATA / "jhu" / "time_series_covid19_confirmed_global.csv.gz"
    for label, end in (("Italy, empty cache", "2021-01-04"), ("Italy, next day", "2021-01-05")):
        counts = je.read_counts(source, where={"Country/Region": "Italy"}, cumulative=True, start="2020-09-01", end=end)
        yield label, written("italy.csv", counts.to_frame())


def italy():
    for label, data in italian_days():
        for checkout in CHECKOUTS:
            timed(label, checkout, "italy", data, "--population", "60e6")


def countries():
    cases = pd.read_csv(DATA / "europe" / "daily_cases.csv.gz").query("'2020-09-01' <= date <= '2020-11-23'")
    sizes = pd.read_csv(DATA / "europe" / "locations.csv")[["location", "population"]]
    files = written("europe.csv", cases), "--population", written("sizes.csv", sizes), "--group-column", "location"
    for checkout in CHECKOUTS:
        timed("32 countries", checkout, "countries", *files)


def texas(count=254):
    """The counts of 84 days in the largest counties, and their sizes and places."""
    places = pd.read_csv(DATA / "texas" / "deaths_texas.csv").nlargest(count, "Population")
    places = places[["Admin2", "Population", "Lat", "Long_"]].set_axis(["group", "population", "lat", "lon"], axis=1)
    totals = pd.read_csv(DATA / "texas" / "confirmed_texas.csv", index_col="Admin2").loc[places["group"]]
    daily = totals.loc[:, "10/31/20":"1/23/21"].rename(columns=pd.Timestamp).diff(axis=1).iloc[:, 1:]
    return daily.where(daily >= 0).rename_axis(index="group", columns="date").stack().rename(
        "count"
    ).reset_index(), places


def counties():
    """``JAXEPI_EVERY=5`` takes one county in five, by size."""
    cases, places = texas()
    chosen = places["group"][:: int(os.environ.get("JAXEPI_EVERY", "1"))]
    cases = cases[cases["group"].isin(chosen)]
    files = written("texas.csv", cases), "--population", written("places.csv", places), "--group-column", "group"
    for checkout in CHECKOUTS:
        timed(f"{len(chosen)} counties apart", checkout, "texas", *files, "--each")


def measles():
    data = DATA / "measles" / "us_states_2025.csv", "--date-column", "week_end", "--end", "2025-03-01"
    for checkout in CHECKOUTS:
        timed("Texas measles", checkout, "measles", *data, "--population", "22500", "--generation-time", "12,4")


def stores():
    """Our store of programs, and in its place JAX's own cache, which must trace and lower them to find them."""
    own_cache = (
        "import os, runpy, jax; os.environ['JAX_COMPILATION_CACHE_DIR'] = '';"
        f"jax.config.update('jax_compilation_cache_dir', {str(SCRATCH / 'jax')!r});"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "runpy.run_module('jaxepi', run_name='__main__')"
    )
    for label, data in italian_days():
        timed(f"{label}, our store", "ours", "stores", data, "--population", "60e6")
        timed(f"{label}, JAX's cache", "ours", "none", data, "--population", "60e6", start=("-c", own_cache))


def coupled():
    for count in map(int, os.environ.get("JAXEPI_COUNTIES", "16,64,254").split(",")):
        cases, places = texas(count)
        files = written("texas.csv", cases), "--population", written("places.csv", places), "--group-column", "group"
        timed(f"{count} coupled counties", "ours", "coupled", *files)


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    for checkout in CHECKOUTS.values():
        compileall.compile_dir(checkout / "jaxepi", quiet=1)  # As pip does.
    run(globals(), italy, measles, stores, countries, counties, *[coupled] * ("coupled" in sys.argv))
