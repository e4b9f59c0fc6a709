"""What a score may do: arithmetic on counts, networks as data, and exceptions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare

# Both counts are 2000 where their normals are positive, and 3 elsewhere.
COUNTS = [stats.rv_discrete(values=([3, 2000], [0.5, 0.5]))] * 2
STATES, TABLE = jnp.array([[-1.0, -1.0], [1.0, 1.0]]), jnp.arange(8.0)


def evaluated(score, **options):
    model = rare.Model(lambda x: score(*x), COUNTS, **options)
    return jax.device_get(jax.jit(rare.Model.evaluate)(model, STATES, jnp.ones(2, bool)))


@pytest.mark.parametrize(
    "score",
    [
        lambda n, m: n**3 / 1e9,
        lambda n, m: -n * m * m * 7 + 1,
        lambda n, m: TABLE[n & 7] + 1.0 * (n * m * n > 10**9),
        lambda n, m: (n**3 - m**3 + n) % 7,
        lambda n, m: (n << 21) * 0.5,
    ],
)
def test_arithmetic_on_counts_is_right(score):
    scores, broken = evaluated(score)
    np.testing.assert_allclose(scores, [float(score(n, n)) for n in (3, 2000)], rtol=1e-6)
    assert not broken.any()


def test_so_are_sums_and_products_of_arrays():
    def score(*counts):
        both = jnp.stack(counts)
        return (both**2 @ both + jnp.where(both > 5, both**3, 0).sum() + (both**2).prod()) / 1

    np.testing.assert_allclose(evaluated(score)[0], [135, 3.2e10 + 1.6e13], rtol=1e-6)


@pytest.mark.parametrize(
    ("score", "small"),
    [
        (lambda n, m: n**3 % 7, 6),
        (lambda n, m: jax.lax.fori_loop(0, 2, lambda _, k: k * m, n), 27),
        (lambda n, m: jax.lax.fori_loop(0, n, lambda _, k: k + m * m, 0), 27),
        (lambda n, m: jax.lax.cond(m > 0, lambda: n**3, lambda: n), 27),
        (lambda n, m: jax.checkpoint(lambda k: k**3)(n), 27),
    ],
)
def test_any_other_overflow_is_seen(score, small):
    scores, broken = evaluated(score)
    assert (scores[0], broken.tolist()) == (small, [False, True])


@pytest.mark.parametrize(
    "score",
    [
        lambda n: 2**n,
        lambda n: (-1) ** n * jnp.power(3, n),
        lambda n: n**n,
        lambda n: jnp.array([2, 5]) ** n @ jnp.array([1, 1]),
        lambda n: 2 ** (n * 1.0 > jnp.arange(100)).sum(),
        lambda n: 1 << n if jnp.issubdtype(n.dtype, jnp.integer) else 2**n,
        lambda n: jnp.square(jnp.square(jnp.square(n))),
        lambda n: jnp.cumprod(jnp.full(7, n))[-1],
        lambda n: jnp.polyval(jnp.arange(1, 9), n),
        lambda n: jnp.vander(jnp.stack([n, n]), 8).sum(),
        lambda n: jnp.lcm(n**4, 1009) if jnp.issubdtype(n.dtype, jnp.integer) else n**4 * 1009,
        lambda n: jnp.convolve(jnp.full(2, n**4), jnp.full(2, n**3))[1],
        lambda n: jnp.linalg.matrix_power(jnp.full((2, 2), n), 6)[0, 0],
        lambda n: jnp.kron(jnp.full(2, n**4), jnp.full(2, n**3)).max(),
        lambda n: jnp.diff(jnp.stack([-(n**7), n**7]))[0],
    ],
)
def test_each_integer_operation_is_right_or_reported(score):
    values = [3, 20, 40, 70]
    model = rare.Model(lambda n: score(n) * 1e-9, stats.rv_discrete(values=(values, [0.25] * 4)))
    scores, broken = model.evaluate(jnp.array([[-2], [-0.3], [0.3], [2]]), jnp.ones(4, bool))
    with jax.enable_x64():
        exact = [float(score(jnp.array(float(n)))) * 1e-9 for n in values]
    assert not broken[0]
    for found, right, reported in zip(scores, exact, broken, strict=True):
        assert reported or found == pytest.approx(right, rel=1e-5) or abs(right) > 1e29


def test_a_power_of_a_count_that_the_score_makes():
    model = rare.Model(lambda u: 2 ** (u > 0).sum() / 1e9, 40)
    assert model.evaluate(jnp.ones((1, 40)), jnp.ones(1, bool))[0] == pytest.approx(2**40 / 1e9)


def test_an_overflow_is_refused_with_the_remedy():
    model = rare.Model(abs, COUNTS[0], transform=lambda n: n**3, nan="safe")
    with pytest.raises(ValueError, match=r"overflows at .*astype\(float\)"):
        rare.probability(0, model, above=100, walks=64)


def test_a_score_of_counts_keeps_its_derivative():
    model = rare.Model(lambda x, w: jax.nn.relu(w * x[0] ** 3), COUNTS, params=1.0)
    total = jax.grad(lambda w: model.with_params(w).evaluate(STATES, jnp.ones(2, bool))[0].sum())
    assert total(2.0) == pytest.approx(8e9)


def test_an_equinox_module_as_params():
    equinox = pytest.importorskip("equinox")
    first, second = (equinox.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(k)) for k in (0, 1))
    model = rare.Model(lambda u, network: network(u), 2, params=first).with_params(second)
    scores, _ = jax.jit(rare.Model.evaluate)(model, STATES, jnp.ones(2, bool))
    np.testing.assert_allclose(scores, jax.vmap(second)(STATES), rtol=1e-5)
    assert model.params.activation is second.activation


def test_an_exception_inside_a_score_comes_back_as_itself(caplog):
    def solve(u):
        if (np.asarray(u) > 3.5).any():
            raise FloatingPointError("The solver took too many steps.")
        return np.asarray(u)

    model = rare.Model(lambda u: jax.pure_callback(solve, u, u, vmap_method="expand_dims")[0], 1)
    with pytest.raises(FloatingPointError, match=r"^The solver took too many steps\.$"):
        rare.probability(0, model, above=4.0, walks=64)
    assert not caplog.records
