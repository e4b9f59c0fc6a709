"""Derivatives through steps that move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrare as rare
from experiments.calibration import steps
from jaxrare.gradients.moving import Moving
from tests.checks import deviation
from tests.compiling import with_tracebacks

N = stats.norm
STEP = steps.model_of(2)


def slope(score, at, ask=rare.mean, seed=0, **options):
    model = rare.Model(score, 2, params=at)
    return jax.grad(lambda t: ask(seed, model.with_params(t), **options).value)(at)


@pytest.mark.parametrize("name", ["mean, minor step", "probability", "quantile", "shortfall"])
def test_a_step_of_one_in_a_million(name):
    """JAX's own derivative is at most half of each truth, or has the other sign."""
    ratios, warned = np.transpose([steps.CASES[name].ratio(seed, STEP, 1e-6) for seed in range(4)])
    assert deviation(ratios, 1) < 6 and ratios.std() < 0.04 and not warned.any()


def test_a_smaller_error_gives_a_finer_derivative():
    """By default the error is 0.4%."""

    def cost(distance, seed):
        model = STEP.with_params((distance, 1e6, 10.0, 0.0))
        return rare.mean(seed, model, relative_error=2e-4).value

    errors = (
        np.array([jax.grad(cost)(4.2, seed) for seed in range(3)]) / (10 - 1e6 * N.pdf(4.2)) - 1
    )
    assert np.sqrt(np.mean(errors**2)) < 0.003


def test_a_step_that_its_number_hardly_moves():
    found = slope(lambda u, t: t + u[1] + 1e9 * (u[0] > 4.5 + t / 1000), 1.0)
    # The error is about 0.5%.
    assert found == pytest.approx(1 - 1e6 * N.pdf(4.501), rel=0.03)


def test_a_ramp_that_is_too_steep_for_any_sample():
    found = slope(lambda u, t: 1e6 * jax.nn.sigmoid(1e7 * (u[0] - t)), 4.2)
    assert found == pytest.approx(-1e6 * N.pdf(4.2), rel=0.03)


def test_an_answer_that_jumps_is_warned_of():
    with pytest.warns(rare.UntrustedWarning, match="mostly noise.*has a jump"):
        slope(lambda u, t: t * (u[0] > 3), 1.0, rare.probability, at_least=1.0)


def test_a_quantile_follows_its_atom():
    assert slope(lambda u, t: t * jnp.sum(u > 2 * t), 1.0, rare.quantile, tail=0.003) == 1


def test_many_numbers_may_have_kinks_but_no_steps():
    levels = np.linspace(-1, 1, 65)
    found = slope(lambda u, t: jnp.where(u[0] > t, u[0] - t, 0).sum(), levels)
    np.testing.assert_allclose(found, -N.sf(levels), atol=0.03)
    with pytest.raises(TypeError, match="at most 64 numbers; got 65"):
        slope(lambda u, t: t.sum() + 1e6 * (u[0] > 5.5 + t[0]), levels)


@pytest.mark.parametrize(
    ("score", "may_step"),
    [
        (lambda u, t: jnp.max(jnp.sort(abs(u - t))) + t * (u[0] > 0), False),
        (lambda u, t: norm.cdf(u[0] - t) + jax.nn.softplus(t), False),
        (lambda u, t: jnp.linalg.solve(jnp.eye(2) * t + 1, u)[0], False),
        (lambda u, t: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x * t), u[0]), False),
        (lambda u, t: jax.lax.fori_loop(0, 3, lambda _, x: x * t + (x > 9), u[0]), True),
        (lambda u, t: jax.lax.cond(u[0] > t, jnp.sin, jnp.cos, u[1]), True),
        (lambda u, t: jax.lax.while_loop(lambda x: x < t, lambda x: x + 1, u[0]), True),
        (lambda u, t: jax.lax.scan(lambda x, v: (x * t + (v > 0), x), 0.0, u)[0], False),
        (lambda u, t: u[jnp.argmax(u * t)], True),
        (lambda u, t: jnp.round(100 * t * u[0]), True),
        (lambda u, t: 1.0 * (norm.cdf(t) > u[0]), True),
        (lambda u, t: jax.scipy.stats.uniform.logpdf(u[0], 0, t), True),
    ],
)
@with_tracebacks()
def test_which_scores_spell_out_a_step(score, may_step):
    model = rare.Model(score, 2, params=1.0)
    slot = next(i for i, leaf in enumerate(jax.tree.leaves(model)) if leaf is model._params)
    assert Moving(model, 1.0, (slot,)).may_step() == may_step
