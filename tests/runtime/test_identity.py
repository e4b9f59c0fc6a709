"""A checkpoint knows its model whole, and allows only for the last bits of another machine."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.runtime.checkpoint import Checkpoint

OUTSIDE = rare.external(sum)


def differs_in(first, second, folder):
    """What a checkpoint of one model names when it refuses the other, if it does."""
    key, file = jax.random.key(0), folder / "run.npz"
    file.unlink(missing_ok=True)
    saved = Checkpoint.open(file, None)
    saved.claim(key, first.fingerprint())
    saved.save("", None, None)
    try:
        Checkpoint.open(file, None).claim(key, second.fingerprint())
    except rare.StorageError as error:
        return str(error).split("differs in ")[1].split(".")[0]
    return None


def laws(*inputs, **dependence):
    return rare.Model(OUTSIDE, list(inputs), **dependence)


def numpyro_model(top):
    return rare.from_numpyro(lambda: numpyro.sample("x", dist.TruncatedNormal(0.0, 1.0, high=top)))


def queue(late_rate):
    def rates(n):
        return jnp.array([jnp.where(n > 12, late_rate, 1.0), 2.0 * (n > 0)])

    return rare.JumpProcess(lambda key: 0, rates, lambda n, e: n + 1 - 2 * e).chain(0.1)


CHANGES = {
    "a far mean": (lambda m: laws(stats.gumbel_r(m)), 3e7, 3e7 + 0.5),
    "a far end": (lambda top: laws(stats.truncexpon(top)), 30, 40),
    "a rare part": (lambda p: laws(stats.bernoulli([1e-3, p])), 1e-9, 1.01e-9),
    "a rare count": (lambda n: laws(stats.binom(n, 1 / n)), 10**5, 10**4),
    "a constant": (lambda c: laws(stats.norm(), c), 1e6, 1e6 + 1),
    "a copula": (
        lambda df: laws(*[stats.norm()] * 2, copula=rare.copulas.Student(0.5, df)),
        1e6,
        2e6,
    ),
    "a prior's bound": (numpyro_model, 11.0, 12.0),
    "an offset": (lambda c: rare.Model(lambda u: u[0] + c, 1), 1e7, 1e7 + 1),
    "an island": (
        lambda f: rare.Model(lambda u: f(u[0]) if f else u[0], 1),
        None,
        lambda x: x.clip(max=20),
    ),
    "one of many data": (
        lambda x: rare.Model(lambda u: u[0] * jnp.median(u[0] ** 2 + np.r_[x, np.ones(10**4)]), 1),
        5.0,
        5.001,
    ),
    "a far rate": (queue, 1.0, 1.5),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_ordinary_points_do_not_show_is_refused(name, tmp_path):
    make, before, after = CHANGES[name]
    assert differs_in(make(before), make(before), tmp_path) is None
    assert differs_in(make(before), make(after), tmp_path) in ("inputs", "laws", "code")


def test_an_outside_score_inside_a_function_has_no_code(tmp_path):
    def around():
        inner = rare.Model(OUTSIDE, 1)
        return rare.Model(lambda u: inner.evaluate(u[None], jnp.ones(1, bool))[0][0], 1)

    assert differs_in(around(), around(), tmp_path) is None


def test_the_last_bits_of_another_machine_are_allowed(tmp_path):
    def model(noise):
        weights = np.linspace(-1, 1, 5) * (1 + noise) + noise
        return rare.Model(lambda x: x @ weights, stats.gamma(2 + noise, np.full(5, 3 + noise)))

    assert differs_in(model(0), model(1e-14), tmp_path) is None


def test_another_installation_may_trace_to_other_operations(tmp_path, monkeypatch):
    first, second = rare.Model(lambda u: 2 * u[0], 1), rare.Model(lambda u: u[0] + u[0], 1)
    assert differs_in(first, second, tmp_path) == "code"
    monkeypatch.setattr("jaxrare.runtime.identity.installation", iter("ab").__next__)
    assert differs_in(first, second, tmp_path) is None
