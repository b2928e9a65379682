"""Random contact graphs, such as ``graphs.random_daily(100, days=30)``."""

from jaxepi.data.people.graphs import dense, four_groups, random_daily, sparse, tree

__all__ = ["dense", "four_groups", "random_daily", "sparse", "tree"]
