"""What the analyses in this folder share: their arguments, and how they print their figures."""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.stats

import jaxepi as je

ROOT = Path(__file__).resolve().parents[1]


class Study:
    """Collects figures, and prints them as they come or, with --json, as one flat object at the end."""

    def __init__(self, description, **counts):
        parser = argparse.ArgumentParser(description=description)
        default_data = os.environ.get("JAXEPI_DATA", ROOT.parent / "shared" / "data")
        parser.add_argument("--data", type=Path, default=default_data, help="the folder of real data sets")
        parser.add_argument("--out", type=Path, default=ROOT / "out" / Path(sys.argv[0]).stem, help="where plots go")
        parser.add_argument("--json", action="store_true", help="print one flat object of the figures")
        for name, default in ({"seed": 0} | counts).items():
            parser.add_argument(f"--{name}", type=int, default=default)
        self.options, self.figures = parser.parse_args(), {}
        je.cache_programs()
        warnings.simplefilter("ignore", je.JaxepiWarning)

    def data(self, relative, published):
        """The path of a real data set, or None after saying where to get it."""
        path = self.options.data / relative
        if not path.exists():
            print(f"Skipped: there is no {path}. It is published by {published}.", file=sys.stderr)
            return None
        return path

    def seeds(self, option):
        """One for each of the trials that an option asks for."""
        return range(self.options.seed, self.options.seed + getattr(self.options, option))

    def say(self, text):
        print(text, file=sys.stderr if self.options.json else sys.stdout, flush=True)

    def record(self, key, value, published=None):
        self.figures[key] = value = value.item() if hasattr(value, "item") else value
        ours = f"{value:.6g}" if isinstance(value, float) else str(value)
        self.say(f"{key:<44}{ours:>14}" + ("" if published is None else f"   published: {published}"))

    def record_mean(self, key, values, published=None):
        """The mean of independent trials, and its 95% margin."""
        values = np.asarray(values, float)[np.isfinite(values)]
        self.record(key, values.mean(), published)
        if len(values) > 1:
            self.record(f"{key}_margin", scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values))

    def record_ratio(self, key, above, below, blocks):
        """A ratio of sums, and its 95% margin if the ``blocks`` of rows are independent."""
        above, below = (np.bincount(np.unique(blocks, return_inverse=True)[1], part) for part in (above, below))
        ratio = above.sum() / below.sum()
        self.record_mean(key, ratio + (above - ratio * below) / below.mean())

    def record_skill(self, key, scores, rival):
        """WIS over the baseline's, and over a rival's. Forecasts overlap, so each month is one block."""
        task = ["reference_date", "location", "horizon"]
        both = scores.to_frame().merge(rival.to_frame()[[*task, "wis"]], on=task, suffixes=("", "_rival"))
        both = both.dropna(subset="baseline_wis")
        months = both["reference_date"].astype(str).str[:7]
        self.record_ratio(f"{key}over_baseline", both["wis"], both["baseline_wis"], months)
        self.record_ratio(f"{key}over_ensemble", both["wis"], both["wis_rival"], months)

    def save(self, figure, name):
        self.options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.options.out / f"{name}.png", dpi=100)

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        if self.options.json and error is None:
            print(json.dumps(self.figures))
