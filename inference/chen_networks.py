"""Chen, Lu, Chang and Liu on networks: figures 10 to 12, and cascades on the real graph beside the theory."""

import jax
import networkx as nx
import numpy as np
import plots
from study import Study

import jaxepi as je

LIMITS = {12.59: (63, 0.131), 3.08: (195, 0.022), 1.68: (435, 0.004)}


def facebook(study, network):
    figures = je.analyse_network(network, 3).to_dict()
    study.record("mean_degree", figures["mean_degree"], 32.4)
    study.record("mean_excess_degree", figures["mean_excess_degree"], 155.6)
    figure, (axis,) = plots.panels()
    limits = np.arange(1, 1500)
    axis.plot(
        limits,
        jax.vmap(lambda limit: network.degrees.reduction(gathering_limit=limit))(limits),
        color=plots.BLUE,
        label="reduction",
    )
    for (r0, (limit, share)), marker in zip(LIMITS.items(), "osD", strict=True):
        figures = je.analyse_network(network, r0).to_dict()
        study.record(f"gathering_limit_r0_{r0}", int(figures["gathering_limit"]), limit)
        study.record(f"share_removed_r0_{r0}", figures["share_removed"], share)
        axis.plot(figures["gathering_limit"], 1 / r0, marker, color=plots.RED, label=f"R0 = {r0}")
    axis.set(xlabel="gathering limit", ylabel="factor on R0")
    plots.legend_above(figure)
    study.save(figure, "figure_11_gatherings")
    settings = {
        "r0_1.5": {"r0": 1.5},
        "r0_3": {"r0": 3},
        "two_types": {"r0": je.UndetectedCases(0.7, 0.03, 0.1, 0.93, 0.1)},
        "contacts_80_percent": {"r0": 3, "contact_fraction": 0.8},
        "limit_400": {"r0": 3, "gathering_limit": 400},
    }
    for label, setting in settings.items():
        analysis = je.analyse_network(network, **setting, cascades=study.options.cascades, seed=study.options.seed)
        for name in ("final_size", "simulated_final_size", "outbreak_chance", "simulated_outbreak_chance"):
            study.record(f"{name}_{label}", analysis.to_dict()[name])
        if label == "r0_3":
            study.save(analysis.plot(), "figure_10_degrees")


def main():
    jax.config.update("jax_enable_x64", True)
    with Study(__doc__, cascades=1000) as study:
        preferential = je.read_network(nx.barabasi_albert_graph(50_000, 16, seed=study.options.seed)).degrees
        study.record("mean_excess_degree_barabasi_albert", float(preferential.mean_excess), 84.05)
        curves = {
            "Poisson, mean 32": je.Degrees.poisson(32),
            "Poisson, mean 155": je.Degrees.poisson(155),
            "Barabasi-Albert": preferential,
        }
        if path := study.data(
            "facebook_artist/artist_edges.csv.gz", "Rozemberczki, Davies, Sarkar and Sutton (GEMSEC)"
        ):
            network = je.read_network(path)
            facebook(study, network)
            curves["Facebook"] = network.degrees
        figure, (axis,) = plots.panels()
        grid = np.linspace(0, 10, 200)
        for (label, degrees), colour, dashes in zip(curves.items(), plots.PALETTE, ("-", "--", "-", "-"), strict=False):
            axis.plot(grid, jax.vmap(degrees.final_size)(grid), dashes, color=colour, label=label)
        axis.set(xlabel="R0", ylabel="share infected in the end")
        plots.legend_above(figure)
        study.save(figure, "figure_12_final_size")


if __name__ == "__main__":
    main()
