"""``forecast_hub`` by number of locations, on 130 weeks of made-up counts. A cold start is timed after the imports."""

import numpy as np
import pandas as pd
from timing import in_fresh_process, run, seconds

import jaxepi as je


def hub(locations):
    weeks = pd.date_range(end="2024-01-06", periods=130, freq="7D")
    names = [f"L{n}" for n in range(locations)]
    means = np.exp(3 + 2 * np.cos(2 * np.pi * np.arange(130) / 52))
    values = np.random.default_rng(0).poisson(np.tile(means, locations))
    frame = pd.DataFrame({"date": np.tile(weeks, locations), "location": np.repeat(names, 130), "value": values})
    arguments = (je.read_counts(frame, group_column="location"), pd.Series(5e6, names), "2024-01-13")
    forecast_hub = je.forecast_hub
    return {"cold": seconds(forecast_hub, *arguments)[0], "warm": seconds(forecast_hub, *arguments)[0]}


def locations():
    for count in (1, 53, 530):
        figures = in_fresh_process(hub, count)
        print(
            f"{count} locations: cold {figures['cold']:.1f} s, warm {figures['warm']:.2f} s, "
            f"{figures['gigabytes']:.1f} GB"
        )


if __name__ == "__main__":
    run(globals(), locations)
