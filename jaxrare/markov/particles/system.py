"""The interacting particle system: weigh, resample, and step with the chain's own dynamics.

After Chraibi, Dutfoy, Galtier and Garnier, "Optimal potential functions for the interacting
particle system method", equation (16).
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrare.markov.chain import Chain, log_sizes, measure
from jaxrare.markov.families import effective_number, family_variance, multinomial_variance
from jaxrare.markov.starts.strata import Strata
from jaxrare.markov.starts.wide import Widened, first_of
from jaxrare.primitives.bins import sums_by_bin
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import choose, put, pytree, static, take
from jaxrare.primitives.resampling import SCHEMES, systematic
from jaxrare.primitives.streams import Seeds, as_keys, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress


@pytree
class Particles:
    """The population at one time.

    Attributes:
        seed: Lane ``i`` moves with the offset ``(i, time)``, and lane -1 resamples.
        previous: The state that each particle has just left; at time 0, its present state.
        log_products: The sum of the log potentials along each ancestry, less their largest
            value at each time. No path need be stored.
        log_scale: The sum over time of the log of the mean potential, on the same scale.
        founders: Each particle's ancestor at time 0.
        history: If paths are wanted, the states at each time and the parents of the next ones.
        fault: A ``Status`` that has ended the run, or 0.
        strata: Under a wide start, a further weight of each particle.
    """

    seed: Seeds
    time: Int[Array, ""]
    previous: Any
    current: Any
    log_products: Float[Array, " particles"]
    log_scale: Float[Array, ""]
    founders: Int[Array, " particles"]
    effective_sizes: Float[Array, " steps"]
    history: Any
    fault: Int[Array, ""]
    offender: Any
    evaluations: Counter
    strata: Strata | None = None


@pytree
class ParticleSystem:
    """Estimates the mean of ``observable`` after ``steps`` steps, without bias.

    Attributes:
        paths: How many ancestral paths to report. If any, every state is kept.
        in_logs: ``observable`` returns its log.
        widened: A wide start, to set out from.
    """

    chain: Chain
    observable: Callable[[Any], Any]
    log_potential: Callable[[Any, Any, Any], Any]
    steps: int = static()
    particles: int = static()
    resampling: str = static(default="systematic")
    paths: int = static(default=0)
    in_logs: bool = static(default=False)
    widened: Widened | None = None
    # Starting takes no chain step.
    first_cost: ClassVar[int] = 0

    def init(self, key: Array) -> Particles:
        """Independent particles at time 0."""
        seed, lanes = new_seeds(key), jnp.arange(self.particles, dtype=jnp.int32)
        states, rarity = first_of(self.chain, self.widened, offset(seed, lanes))
        history = jax.tree.map(
            lambda leaf: jnp.zeros((self.steps, *leaf.shape), leaf.dtype),
            (states, lanes) if self.paths else None,
        )
        return Particles(
            seed=seed,
            time=jnp.int32(0),
            previous=states,
            current=states,
            log_products=jnp.zeros(self.particles),
            log_scale=jnp.zeros(()),
            founders=lanes,
            effective_sizes=jnp.zeros(self.steps),
            history=history,
            fault=jnp.int32(0),
            offender=take(states, 0),
            evaluations=Counter.of(),
            strata=Strata.of(rarity),
        )

    def step(self, state: Particles) -> Particles:
        """Weigh, resample and move."""
        potential = functools.partial(self.log_potential, state.time)
        log_weights = measure("log_potential", potential, state.previous, state.current)
        broken = jnp.isnan(log_weights) | self.chain.stuck(state.current)
        # A NaN becomes +inf, which a maximum is sure to keep. Neither is a weight.
        log_weights = jnp.where(broken, jnp.inf, log_weights)
        if (strata := state.strata) is not None:
            lost = (log_weights == jnp.inf) & strata.is_remote
            log_weights, strata = jnp.where(lost, -jnp.inf, log_weights), strata.losing(lost)
        top = log_weights.max()
        fault = jnp.select([top == jnp.inf, top == -jnp.inf], [Status.NAN_SCORE, Status.EXTINCT])

        def heaviest() -> Any:
            return take(state.current, jnp.argmax(log_weights))

        # The search is slow on a CPU, and a conditional is slow everywhere else.
        offender = by_platform(
            lambda: jax.lax.cond(top == jnp.inf, heaviest, lambda: state.offender), heaviest
        )
        log_weights -= top
        logs, log_unit = log_weights, jnp.zeros(())
        if strata is not None:
            boosts = strata.boosts(log_weights)
            logs += strata.log_weights + boosts
            log_unit = logs.max()
        weights = jnp.exp(logs - log_unit)
        key = as_keys(offset(state.seed, -1, state.time))
        parents = SCHEMES[self.resampling](key, weights, self.particles)
        chosen, log_products, founders = jax.tree.map(
            lambda leaf: leaf.at[parents].get(mode="clip", wrap_negative_indices=False),
            (state.current, state.log_products + log_weights, state.founders),
        )
        seeds = offset(state.seed, jnp.arange(self.particles), state.time + 1)
        return Particles(
            seed=state.seed,
            time=state.time + 1,
            previous=chosen,
            current=self.chain.advance(seeds, chosen),
            log_products=log_products,
            log_scale=state.log_scale + jnp.log(weights.mean()) + log_unit,
            founders=founders,
            effective_sizes=state.effective_sizes.at[state.time].set(effective_number(weights)),
            history=put(state.history, state.time, (state.current, parents))
            if self.paths
            else None,
            fault=fault.astype(jnp.int32),
            offender=offender,
            evaluations=state.evaluations.add(self.particles),
            strata=strata and strata.copied(parents, boosts),
        )

    def progress(self, state: Particles) -> Progress:
        """Where the run stands."""
        done = (state.time == self.steps) | (state.fault != 0)
        failed = state.fault == Status.NAN_SCORE
        return Progress(done, state.evaluations, self.particles, state.time / self.steps, failed)

    def report(self, state: Particles) -> tuple[Outcome, dict[str, Any]]:
        """The estimate, the final particles with their shares of it, and diagnostics."""
        sizes, signs = log_sizes(self.observable, state.current, self.in_logs)
        finished = (state.time == self.steps) & (state.fault == 0)
        broken = finished & (~(sizes < jnp.inf) | self.chain.stuck(state.current))
        counted = finished & (sizes > -jnp.inf) & ~broken
        logs = jnp.where(counted, sizes - state.log_products, -jnp.inf)
        if (strata := state.strata) is not None:
            logs, strata = logs + strata.log_weights, strata.losing(broken)
            broken &= ~strata.is_remote
        top = logs.max()
        terms = jnp.where(counted, signs * jnp.exp(logs - top), 0) / self.particles
        totals = sums_by_bin(terms, state.founders, self.particles)
        ancestors = effective_number(totals)
        status = jnp.select(
            [state.fault != 0, ~finished, broken.any(), ~counted.any()],
            [state.fault, Status.EVALUATION_LIMIT, Status.NAN_SCORE, Status.EXTINCT],
        )
        bound = jnp.where(status == Status.OK, jnp.nan, jnp.inf)
        log_size = state.log_scale + top + jnp.log(abs(terms).sum())
        doubt, of_starts = strata.judged(terms, log_size) if strata else (0, {})
        outcome = Outcome(
            mantissa=terms.sum(),
            error=jnp.sqrt(self._variance(terms, totals)),
            log_scale=jnp.where(counted.any(), state.log_scale + top, 0),
            status=jnp.maximum(status, doubt).astype(jnp.int32),
            evaluations=state.evaluations,
            degrees=jnp.maximum(ancestors - 1, 1),
            ancestors=ancestors,
            log_bound=bound,
        )
        details = of_starts | {
            "samples": state.current,
            "weights": abs(terms),
            "signed": (terms < 0).any(),
            "effective_sizes": state.effective_sizes,
            "offender": choose(broken.any(), take(state.current, broken.argmax()), state.offender),
        }
        if self.paths:
            details["paths"] = self._trace_back(state, abs(terms))
        return outcome, details

    def _variance(self, terms: Array, totals: Array) -> Array:
        if self.resampling == "systematic":
            return family_variance(totals, self.particles)
        # The unbiased formula can fall below the variance that the last step alone causes.
        last_step = family_variance(terms, self.particles)
        return jnp.maximum(multinomial_variance(totals, self.steps), last_step)

    def _trace_back(self, state: Particles, weights: Array) -> Any:
        """The ancestral paths of particles drawn by weight, with time on the second axis."""
        ends = systematic(as_keys(offset(state.seed, -1, self.steps)), weights, self.paths)

        def back(children: Array, generation: tuple[Any, Array]) -> tuple[Array, Any]:
            states, parents = generation
            return parents[children], take(states, parents[children])

        _, earlier = jax.lax.scan(back, ends, state.history, reverse=True)
        return jax.tree.map(
            lambda past, last: jnp.concatenate([past, last[None]]).swapaxes(0, 1),
            earlier,
            take(state.current, ends),
        )
