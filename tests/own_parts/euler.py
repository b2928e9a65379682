"""An engine of one's own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import jaxepi as je


@dataclass(frozen=True)
class Euler(je.DeterministicEngine):
    """The difference equations that a spreadsheet would run."""

    steps_per_day: int = 1

    tag = "euler"  # So engine="euler" works too.
    settings = ("steps_per_day",)

    def solve(self, epidemic):
        change, step = je.parts.vector_field(epidemic), 1 / self.steps_per_day

        def one_day(start, tally, today):
            for index in range(self.steps_per_day):
                rates = change(start + index * step, tally, today)
                tally = jax.tree.map(lambda value, rate: value + step * rate, tally, rates)
            return tally, jnp.all(jnp.stack(tally[0]) >= 0)

        return je.parts.run_days(epidemic, one_day)
