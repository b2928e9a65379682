"""Cascades beside EoN on the Facebook artist graph, and the memory to analyse 10 million edges.

EoN's cost follows the size of the outbreak, and most cascades die at once. So both are timed over cascades from random
people at R0 = 3, and the figures per outbreak count only those that took off. EoN's is `basic_discrete_SIR`.
"""

import tempfile
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from timing import DATA, in_fresh_process, run, seconds

import jaxepi as je
from jaxepi.models.network.cascades import cascade


def timed(simulate, runs):
    times, sizes = np.transpose([seconds(simulate) for _ in range(runs)])
    return times.mean(), times[sizes > 1000].mean(), sizes[sizes > 1000].mean()


def cascades():
    import EoN

    path = DATA / "facebook_artist" / "artist_edges.csv.gz"
    if not path.exists():
        print(f"Cascades skipped: there is no {path}.")
        return
    network, random = je.read_network(path), np.random.default_rng(0)
    graph, chance = nx.Graph(network.edges.tolist()), float(network.degrees.propagation(3.0))
    adjacency, everyone = network._adjacency, np.ones(len(network.people), bool)
    ours = timed(lambda: len(cascade(random, adjacency, np.array([chance]), np.ones(1), everyone)), 500)
    print(f"jaxepi: {1e3 * ours[0]:.2f} ms a cascade, {1e3 * ours[1]:.2f} ms an outbreak of {ours[2]:,.0f}")
    peer = timed(lambda: EoN.basic_discrete_SIR(graph, chance, rng=random)[3][-1], 100)
    print(
        f"EoN: {1e3 * peer[0]:.0f} ms a cascade ({peer[0] / ours[0]:.0f}x), "
        f"{1e3 * peer[1]:.0f} ms an outbreak of {peer[2]:,.0f} ({peer[1] / ours[1]:.0f}x)"
    )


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
