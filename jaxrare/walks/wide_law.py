"""The inputs' law to a power ``b <= 1``, and moves that leave it unchanged.

A normal then has the variance ``1 / b``. A *part*, which is a discrete input with rare values, has
those with the odds ``(p / (1 - p))^b``. Points are columns of standard normals.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxrare.models.outline import failed, rare_chances
from jaxrare.models.probe import Points
from jaxrare.primitives import noise
from jaxrare.primitives.masks import sums
from jaxrare.primitives.pytrees import pytree


@pytree
class Proposed:
    """A move for each chain.

    Attributes:
        log_gains: The log of the law's Metropolis ratio, over a uniform variable.
        tuned: Where the move is a nudge, and where a redraw. Each has a size to tune.
    """

    points: Points
    log_gains: Array
    tuned: Array


@pytree
class WideLaw:
    """Its density is ``exp(-b energy) / constant(b)``, times one that is the same for each ``b``.

    Attributes:
        edges: The model's ``rare_edges``.
    """

    edges: Any

    def energies(self, points: Points) -> Array:
        """Half the square of each normal, less the log odds of each part that has failed."""
        terms = points**2 / 2
        if self.edges is not None:
            of_parts = -self._log_odds[:, None] * failed(points, self.edges)
            terms = jnp.where(self.edges[:, None] == 0, terms, of_parts)
        return sums(terms, axis=0)[0]

    def log_constant(self, power: Array, inputs: int) -> Array:
        """The log of the constant."""
        if self.edges is None:
            return -inputs * jnp.log(power) / 2
        of_parts = jax.nn.softplus(power * self._log_odds)
        return jnp.where(self.edges == 0, -jnp.log(power) / 2, of_parts).sum()

    def draw(self, key: Array, powers: Any, inputs: int) -> Points:
        """An independent point at each power."""
        if self.edges is None:
            return noise.normal(key, (inputs, len(powers))) / jnp.sqrt(powers)
        none = jnp.zeros((inputs, len(powers)), bool)
        return self._draw(key, powers, none, none)

    def propose(
        self, key: Array, points: Points, power: Array, steps: Array, afresh: Any
    ) -> Proposed:
        """One of four moves for each chain; or, if ``afresh``, an independent draw.

        A *redraw* replaces each input with one chance, and a *nudge* is a step of Crank and
        Nicolson in all normals. Their sizes are ``steps`` on average. A *stretch* scales the
        normals. A *swap* mends one failed part and fails another, and so leads from cut to cut.
        """
        inputs, chains = points.shape
        uniforms = noise.uniform(key, (5 + (0 if self.edges is None else inputs), chains))
        (kind, size, test, first, stride), marks = uniforms[:5], uniforms[5:]
        if self.edges is None:
            # Any choice of inputs to redraw is valid, so marks need only be independent in pairs.
            marks = first + stride * np.arange(inputs, dtype=np.float32)[:, None]
            marks -= jnp.floor(marks)
        free = jnp.ones((inputs, 1), bool) if self.edges is None else self.edges[:, None] == 0
        has_normals, has_parts = 1.0 * free.any(), 1.0 * ~free.all()
        kind = jnp.where(afresh, 0, kind * (1 + 2 * has_normals + has_parts))
        nudged, swapped = (kind > 1) & (kind < 1 + 1.5 * has_normals), kind > 1 + 2 * has_normals
        stretched = (kind > 1) & ~nudged & ~swapped
        redrawn = afresh | ((kind <= 1) & (marks <= 2 * size * steps[1]))

        if self.edges is None:
            fresh, log_gains = noise.normal(key, points.shape) / jnp.sqrt(power), 0 * size
        else:
            mended, broken, valid = self._swap(points, marks, size, power)
            redrawn |= swapped & (mended | broken)
            fresh = self._draw(key, power, swapped & mended, swapped & broken)
            log_gains = jnp.where(swapped & ~valid, -jnp.inf, 0)
        number = free.sum().astype(float)
        log_factor = stretched * 4 * (size - 0.5) / jnp.sqrt(number + 1)
        (squares,) = sums(jnp.where(free, points**2, 0), axis=0)
        log_gains += number * log_factor - power * squares * jnp.expm1(2 * log_factor) / 2
        step = nudged * jnp.minimum(2 * size * steps[0], 1)
        moved = jnp.exp(log_factor) * jnp.sqrt(1 - step**2) * points + step * fresh
        points = jnp.where(redrawn, fresh, jnp.where(free, moved, points))
        return Proposed(points, log_gains - jnp.log(test), jnp.stack([nudged, kind <= 1]))

    @property
    def _log_odds(self) -> Array:
        return special.logit(rare_chances(self.edges))

    def _swap(self, points: Points, marks: Array, choice: Array, power: Array) -> tuple[Array, ...]:
        """Any failed part, and one picked by its odds. The ratio is 1 if that one was working."""
        down, rows = failed(points, self.edges), jnp.arange(len(points))[:, None]
        odds = jnp.cumsum(jnp.where(self.edges == 0, 0, jnp.exp(power * self._log_odds)))
        mended = down & (rows == jnp.argmax(down * marks, axis=0))
        broken = rows == sums(odds[:, None] < choice * odds[-1], axis=0)[0]
        broken &= self.edges[:, None] != 0
        return mended, broken, mended.any(0) & (broken & ~down).any(0)

    def _draw(self, key: Array, power: Array, mended: Array, broken: Array) -> Points:
        """One uniform decides an input's side of its edge, and then its place on that side."""
        edges, true = self.edges[:, None], rare_chances(self.edges)[:, None]
        wide = jax.nn.sigmoid(power * self._log_odds[:, None])
        uniforms = noise.uniform(key, mended.shape, stream=1)
        down = uniforms < wide
        places = jnp.where(down, uniforms / wide, (uniforms - wide) / (1 - wide))
        down = (down | broken) & ~mended
        values = special.ndtri(places.clip(1e-7, 1) * jnp.where(down, true, 1 - true))
        # Rounding must not carry a value across the edge.
        beyond, short = abs(edges) * (1 + 1e-6), abs(edges) * (1 - 1e-6)
        values = jnp.where(down, jnp.maximum(-values, beyond), jnp.minimum(values, short))
        return values * jnp.where(edges == 0, power**-0.5, jnp.sign(edges))
