"""Smoothed splitting, the baseline of Walter's Figure 6.

After Cérou, Guyader, Rubinstein and Vaisman (2011), as Walter describes it. The score here is a
reading of that method, not checked against their paper. A state is uniform on the cube, a literal
is worth ``min(2 y, 1)`` or ``min(2 (1 - y), 1)``, a clause its best literal, and the score is their
sum. It reaches the number of clauses exactly when rounding the state gives a solution.
"""

import dataclasses
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import jaxrare as rare
from jaxrare.primitives.pytrees import pytree
from jaxrare.samplers import Draws, Sampler, Target


@pytree
class Smoothed:
    """The continuous model. Its score is less the number of clauses, so a solution scores zero.

    Attributes:
        literals: A row for each clause, padded with repeats, and a last row that pads ``around``.
        around: For each variable, the clauses that it occurs in.
    """

    literals: Int[Array, "clauses length"]
    around: Int[Array, "variables degree"]

    nan = "raise"

    @classmethod
    def of(cls, formula: rare.Formula) -> "Smoothed":
        """Pad to the longest clause and the commonest variable, which suits random formulas."""
        clauses = [c for c in formula.clauses if not any(-literal in c for literal in c)]
        length = max(map(len, clauses))
        literals = np.array([np.resize(clause, length) for clause in clauses] + [[0] * length])
        around = [
            np.flatnonzero((abs(literals) == v + 1).any(1)) for v in range(formula.num_variables)
        ]
        degree = max(map(len, around))
        padded = [np.pad(c, (0, degree - len(c)), constant_values=len(clauses)) for c in around]
        return cls(jnp.array(literals), jnp.array(padded))

    @property
    def size(self) -> int:
        return self.literals.size

    def sample(self, key: Array, walks: int) -> Float[Array, "walks variables"]:
        return jax.random.uniform(key, (walks, len(self.around)))

    def evaluate(self, states: Array, active: Array) -> tuple[Array, Array]:
        return -_shortfalls(states.T, self.literals).min(1).sum(0), jnp.zeros(len(states), bool)

    def variables(self, states: Array) -> Array:
        return states

    def fingerprint(self) -> dict[str, Any]:
        return {"literals": np.asarray(self.literals)}

    def raise_failure(self, state: Any) -> NoReturn:
        raise ValueError(f"The smoothed score is NaN at {state}.")


def _shortfalls(columns: Array, literals: Array) -> Array:
    """One less the worth of each literal, with walks on the last axis. Padding has none."""
    return jnp.maximum(jnp.sign(literals)[..., None] * (1 - 2 * columns[abs(literals) - 1]), 0)


@dataclasses.dataclass(frozen=True)
class CubeSweep(Sampler):
    """Offer each coordinate in turn a uniform value, and keep it if the score holds the level."""

    def mixing_moves(self, model: Any) -> int:
        return 4

    def move(self, key: Array, target: Target, draws: Draws, tuning: Any) -> tuple[Draws, Any]:
        model = target.model
        assert isinstance(model, Smoothed)
        offers = jax.random.uniform(key, draws.states.T.shape)

        def visit(variable: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            columns, scores = carry
            literals = model.literals[model.around[variable]]
            own = abs(literals) == variable + 1
            others = jnp.where(own[..., None], 1, _shortfalls(columns, literals)).min(1)
            signs = jnp.sign((literals * own).sum(1))[:, None]
            both = jnp.stack([columns[variable], offers[variable]])
            old, new = jnp.minimum(others, jnp.maximum(signs * (1 - 2 * both[:, None]), 0)).sum(1)
            taken = scores + (old - new) >= target.level
            columns = columns.at[variable].set(jnp.where(taken, both[1], both[0]))
            return columns, jnp.where(taken, scores + (old - new), scores)

        columns, _ = jax.lax.fori_loop(0, len(offers), visit, (draws.states.T, draws.scores))
        # The running score has rounding errors, so the sweep is scored afresh.
        return target.offer(draws, columns.T), tuning


def smoothed_splitting(key: Any, model: Smoothed, walks: int) -> rare.Estimate:
    """The chance of a solution, keeping a fifth of the walks at each level."""
    return rare.probability(
        key,
        model,
        at_least=0,
        walks=walks,
        batch=4 * walks // 5,
        sampler=CubeSweep(),
        ties="strict",
    )
