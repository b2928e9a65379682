"""Cascades beside EoN on the Facebook artist graph, and the memory to analyse 10 million edges.

EoN's cost follows the size of the outbreak, and most cascades die at once. So both are timed over cascades from random
people at R0 = 3. Ours is the whole of `analyse_network`, theory included, and EoN's is `basic_discrete_SIR`.
"""

import tempfile
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from timing import DATA, best_seconds, in_fresh_process, run, seconds

import jaxepi as je


def cascades():
    import EoN

    path = DATA / "facebook_artist" / "artist_edges.csv.gz"
    if not path.exists():
        print(f"Cascades skipped: there is no {path}.")
        return
    network, random = je.read_network(path), np.random.default_rng(0)
    graph, chance = nx.Graph(network.edges.tolist()), float(network.degrees.propagation(3.0))
    ours = best_seconds(lambda: je.analyse_network(network, 3.0, cascades=1000), repeats=2) / 1000
    peer = np.mean([seconds(lambda: EoN.basic_discrete_SIR(graph, chance, rng=random))[0] for _ in range(100)])
    print(f"A cascade: {1e3 * ours:.2f} ms; EoN {1e3 * peer:.0f} ms, {peer / ours:.0f}x")


def load_and_analyse(path):
    return {"seconds": seconds(lambda: je.analyse_network(je.read_network(path), 3.0, cascades=3).to_dict())[0]}


def large():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        pd.DataFrame(np.random.default_rng(0).integers(1_000_000, size=(10_000_000, 2))).to_csv(
            path, index=False, header=False
        )
        figures = in_fresh_process(load_and_analyse, str(path))
    print(f"10 million edges, read, analysed and simulated: {figures['seconds']:.0f} s, {figures['gigabytes']:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    run(globals(), cascades, large)
