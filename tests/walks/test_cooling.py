import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrare as rare
from jaxrare.integrals.integrands import AboutPivot, InEvent
from jaxrare.models.outline import failed
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Limits
from jaxrare.walks.cooling import Cooling
from jaxrare.walks.wide_law import WideLaw
from tests.checks import deviation


@pytest.mark.parametrize("edges", [None, [0.0, 2.0, -1.0, 0.0, 3.0]])
def test_the_moves_keep_the_wide_law(edges):
    law, power, chains = WideLaw(edges and jnp.array(edges)), jnp.float32(0.3), 40_000

    @jax.jit
    def move(points, key, afresh):
        proposed = law.propose(key, points, power, jnp.array([0.4, 0.3]), afresh)
        return jnp.where(afresh | (proposed.log_gains > 0), proposed.points, points)

    points = jnp.zeros((5, chains))
    for turn, key in enumerate(jax.random.split(jax.random.key(0), 40)):
        points = move(points, key, jnp.bool_(turn == 0))
    for row, edge in zip(points, edges or [0] * 5, strict=True):
        if edge:
            chance = special.expit(0.3 * special.logit(stats.norm.sf(abs(edge))))
            assert deviation(failed(row[None], jnp.array([edge]))[0], chance) < 4
        else:
            assert deviation(row**2, 1 / 0.3) < 4


_MODEL = rare.Model(
    lambda x: (x[0] > 4) * (x[1].sum() >= 2) * x[0], [stats.norm(), stats.bernoulli([1e-3] * 4)]
)
_PARTS = stats.binom.sf(1, 4, 1e-3)


@pytest.mark.parametrize(
    ("integrand", "truth"),
    [
        (InEvent(np.float32(1), np.float32(1)), stats.norm.sf(4) * _PARTS),
        (AboutPivot(np.float32(0), None, None), stats.norm.pdf(4) * _PARTS),
    ],
    ids=["an event", "a loss"],
)
def test_cooling_is_unbiased(integrand, truth):
    engine = Cooling(_MODEL, integrand, 512, np.float32(1), np.int32(4), np.int32(2**30))
    runs = [driver.run(engine, jax.random.key(seed), Limits()).details for seed in range(40)]
    assert all(run["cooled"].all() for run in runs)
    assert deviation([np.exp(special.logsumexp(run["log_weights"])) for run in runs], truth) < 4
