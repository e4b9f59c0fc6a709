import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.calibration.gradients import CASES
from jaxrare.gradients.boundary import Boundary
from jaxrare.integrals.task import Rows
from tests.checks import deviation
from tests.integrals.events import ask, tail
from tests.released.runs import FORMULA

HAZARD = stats.norm.pdf(5) / tail(5)


PLANE = rare.Model(lambda u, p: u[:4].sum() / 2 + p[0], 6, params=(0.0, 0.0))


def log_p(shift, above=5.0, unused=0.0, seed=0, **options):
    return _of_plane(shift, above, unused, seed, **options).log_value


def _of_plane(shift, above=5.0, unused=0.0, seed=0, **options):
    plane = PLANE.with_params((shift, unused))
    return rare.probability(seed, plane, above=above, walks=8192, **options)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_the_data_and_the_threshold(method):
    gradient = jax.grad(log_p, (0, 1))
    found = np.array([gradient(0.0, 5.0, seed=seed, method=method) for seed in range(8)])
    assert deviation(found[:, 0], HAZARD) < 4 and found[:, 0].std() < 0.12 * HAZARD
    np.testing.assert_allclose(found[:, 1], -found[:, 0], rtol=1e-4)


def test_a_true_zero_stays_zero_and_a_threshold_among_atoms_gives_nan():
    assert jax.grad(log_p, 2)(0.0, 5.0, 1.0) == 0
    assert jax.jacfwd(log_p)(0.0) == pytest.approx(float(jax.grad(log_p)(0.0)), rel=1e-4)
    with pytest.warns(rare.UntrustedWarning, match="NaN.*an atom or a gap"):
        assert np.isnan(jax.grad(lambda level: ask("steps", above=level).log_value)(5.0))


def test_jit_vmap_closures_and_a_jump_that_moves():
    def log_tail(numbers):
        shift, door, _ = numbers
        model = rare.Model(lambda u: u[0] + shift + (u[1] > door), 2)
        return rare.probability(0, model, above=4.0, method="splitting").log_value

    rows = jnp.array([[0.0, 0.5, 1.0], [1.0, 0.5, 1.0]])
    found = jax.jit(jax.vmap(jax.grad(log_tail)))(rows)
    for (shift, door, _), gradient in zip(np.array(rows), found, strict=True):
        shares, levels = np.array([tail(door), tail(-door)]), np.array([3, 4]) - shift
        exact = shares @ stats.norm.pdf(levels) / (shares @ tail(levels))
        by_door = -stats.norm.pdf(door) * (tail(levels) @ [1, -1]) / (shares @ tail(levels))
        np.testing.assert_allclose(gradient, [exact, by_door, 0], rtol=0.15)


def test_a_quantile():
    def quantile(shift, chance):
        return rare.quantile(0, PLANE.with_params((shift, 0.0)), tail=chance, walks=8192).value

    by_shift, by_tail = jax.grad(quantile, (0, 1))(0.0, tail(5))
    assert by_shift == pytest.approx(1, abs=1e-3)
    assert by_tail == pytest.approx(-1 / stats.norm.pdf(5), rel=0.2)


@pytest.mark.parametrize(("name", "options"), [("mean", {}), ("evidence", {"method": "splitting"})])
def test_integrals(name, options):
    found = np.array([CASES[name].gradient(seed, walks=2048, **options) for seed in range(8)])
    assert max(map(deviation, found.T, CASES[name].truth)) < 4


def test_other_members_have_no_derivative():
    assert np.isnan(jax.grad(lambda shift: _of_plane(shift).relative_error)(0.0))
    assert np.isnan(jax.grad(lambda shift: _of_plane(shift).samples.mean())(0.0))


def _chain(drift):
    walk = rare.Chain(lambda key: 0.0, lambda key, x: x + (jax.random.uniform(key) < drift))
    tilt = rare.potentials.increment(0.5)
    return rare.path_expectation(0, walk, lambda x: x > 3, steps=4, log_potential=tilt).log_value


def _outside(shift):
    plain = rare.Model(rare.external(lambda u, a: u[:, 0] + a, batched=True), 1, params=shift)
    return rare.probability(0, plain, above=1.0, walks=64, method="splitting").log_value


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jax.grad(log_p), "first derivatives only"),
        (_chain, "no derivative"),
        (jax.jit(_chain), "no derivative"),
        (lambda level: rare.probability(0, FORMULA, at_least=level).log_value, "no derivative"),
        (_outside, "external score has no derivative"),
    ],
)
def test_refusals(function, cause):
    with pytest.raises(TypeError, match=cause):
        jax.grad(function)(0.5)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_sensitivities_to_each_input(method):
    found = ask("plane", method=method).details["sensitivities"]
    normal = np.array([0.5] * 4 + [0] * 2)
    for kind, exact in (("shift", HAZARD * normal), ("spread", 5 * HAZARD * normal**2)):
        assert (abs(found[kind] - exact) < 4 * found[f"{kind}_error"]).all()
        assert (found[f"{kind}_error"] < 0.1 * exact.max()).all()


@pytest.mark.filterwarnings("ignore:A derivative is noisy")
def test_the_gradient_at_an_optimum_is_near_zero_and_not_nan():
    data = np.random.default_rng(0).normal(0.5, 0.3, 10)

    def log_likelihood(u, log_noise):
        return jax.scipy.stats.norm.logpdf(data, u, jnp.exp(log_noise)).sum()

    def exact(log_noise):
        covariance = 1 + jnp.exp(2 * log_noise) * jnp.eye(10)
        return jax.scipy.stats.multivariate_normal.logpdf(data, jnp.zeros(10), covariance)

    def estimated(log_noise):
        noisy = rare.Model(log_likelihood, 1, params=log_noise)
        return rare.evidence(0, noisy, walks=512).log_value

    for log_noise in np.log(data.std(ddof=1)) + np.array([-0.01, 0, 0.01]):
        assert abs(jax.grad(estimated)(log_noise) - jax.grad(exact)(log_noise)) < 0.1


def test_the_kinks_of_a_maximum_are_no_steps():
    shifts = np.array([0, -0.3, -0.6, -1, -1.5, -2.5])
    weakest_link = rare.Model(lambda u, a: jnp.max(u + a), 6, params=shifts)

    def log_tail(shifts):
        links = weakest_link.with_params(shifts)
        return rare.probability(0, links, above=4.0, method="splitting").log_value

    exact = stats.norm.pdf(4 - shifts) / tail(4 - shifts).sum()
    np.testing.assert_allclose(jax.grad(log_tail)(shifts), exact, atol=0.1 * exact[0])


def test_failure_modes_in_very_different_units():
    """One window on the score for both modes makes the second entry 15 times too large."""
    pair = rare.Model(
        lambda u, a: jnp.max((u[:2] + a - 4) * jnp.array([1, 100])), 6, params=np.zeros(2)
    )

    def log_tail(shifts, seed):
        return rare.probability(seed, pair.with_params(shifts), above=0.0, walks=8192).log_value

    found = np.array([jax.grad(log_tail)(pair.params, seed) for seed in range(6)])
    assert max(deviation(own, stats.norm.pdf(4) / tail(4) / 2) for own in found.T) < 5


def test_a_heavy_draw_is_no_atom_but_tied_draws_are():
    scores, weights = stats.expon.ppf((np.arange(1000) + 0.5) / 1000), np.ones(1000)

    def hazard():
        rows = Rows(scores[:, None], scores, weights)
        return Boundary.of(rows, 0.0).read(rows)[0]

    weights[200] = 40
    assert hazard() == pytest.approx(1, rel=0.1)
    scores[200:240], weights[200] = scores[200], 1
    assert np.isnan(hazard())


def test_a_score_with_only_a_reverse_derivative():
    diffrax = pytest.importorskip("diffrax")

    def end(u, drift):
        term = diffrax.ODETerm(lambda _, y, args: drift + 0 * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, u[0], max_steps=4).ys[0]

    moved = rare.Model(end, 2, params=0.0)
    slope = jax.grad(lambda t: rare.probability(0, moved.with_params(t), above=5.0).log_value)(0.0)
    # A gradient has a standard error of about 2.5%.
    assert slope == pytest.approx(stats.norm.pdf(5) / stats.norm.sf(5), rel=0.1)


def test_a_smaller_error_gives_a_finer_derivative():
    """By default the error is 2.5%."""
    found = np.array([jax.grad(log_p)(0.0, seed=seed, relative_error=3e-4) for seed in range(6)])
    assert deviation(found, HAZARD) < 4 and found.std() < 0.012 * HAZARD


def test_a_common_event_and_a_nearly_sure_one():
    found = np.array([jax.grad(log_p)(6.5, seed=seed) for seed in range(6)])
    assert deviation(found, stats.norm.pdf(1.5) / tail(-1.5)) < 4 and found.std() < 0.01
    sure = rare.Model(lambda u, margin: margin - u[0], 2, params=0.0)

    def log_failure(margin):
        model = sure.with_params(margin)
        return rare.probability(0, model, below=0.0, method="splitting", walks=512).log_value

    assert (abs(jax.jit(jax.vmap(jax.grad(log_failure)))(jnp.array([-6.7, -100.0]))) < 1e-6).all()


def test_a_score_with_no_derivative_says_so():
    root = rare.Model(lambda u, a: jnp.where(u[0] > 0, jnp.sqrt(a * u[0]), 0), 2, params=1.0)
    with pytest.warns(rare.UntrustedWarning, match="score's own derivative is not finite"):
        slope = jax.grad(lambda a: rare.mean(0, root.with_params(a), method="splitting").value)(1.0)
    assert np.isnan(slope)
