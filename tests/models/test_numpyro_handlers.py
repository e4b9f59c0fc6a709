"""Handlers and control flow are honoured or refused by name, and a model is fixed when made."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.module import random_eqx_module
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import jaxrare as rare

SERIES = np.array([0.3, -0.2, 0.9])


def at(model, *normals):
    """The sites and the score at one point."""
    row = jnp.array([normals], float)
    assert model.dimension == len(normals)
    sites, (score, _) = jax.jit(lambda x: (model.variables(x), model.evaluate(x, x[:, 0] < 99)))(
        row
    )
    return {name: np.asarray(value[0]) for name, value in sites.items()}, score[0]


def pair(seen=0.5):
    x = numpyro.sample("x", dist.Normal(1.0, 2.0))
    numpyro.sample("y", dist.Normal(x), obs=seen)
    return x


def walk(series=SERIES, reverse=False):
    def step(level, seen):
        level = numpyro.sample("level", dist.Normal(level))
        numpyro.sample("seen", dist.Normal(level), obs=seen)
        return level, None

    scan(step, 0.0, series, length=3, reverse=reverse)


def test_scopes_rename_sites():
    def function():
        with handlers.scope(prefix="outer", divider="."), numpyro.plate("rows", 2):
            handlers.scope(pair, "left")()
            handlers.scope(pair, "right")()

    sites, score = at(rare.from_numpyro(function), 1, 2, 3, 4)
    assert {name: list(value) for name, value in sites.items()} == {
        "outer.left/x": [3, 5],
        "outer.right/x": [7, 9],
    }
    assert score == pytest.approx(stats.norm.logpdf(0.5, [3, 5, 7, 9]).sum())


def test_scopes_around_scans_in_either_direction():
    def function():
        handlers.scope(walk, "forth")()
        handlers.scope(walk, "back")(reverse=True)

    sites, score = at(rare.from_numpyro(function), 1, 2, 3, 1, 2, 4)
    assert [list(value) for value in sites.values()] == [[7, 6, 4], [1, 3, 6]]
    assert score == pytest.approx(stats.norm.logpdf(SERIES, [[7, 6, 4], [1, 3, 6]]).sum())


def test_control_flow_nests():
    def branch(law):
        return lambda _: numpyro.sample("jump", law)

    def step(_, up):
        with handlers.scope(prefix="in"):
            jump = cond(up, branch(dist.Normal(10.0)), branch(dist.Normal(-10.0)), None)
            walk()
        return None, numpyro.sample("end", dist.Normal(jump), obs=jnp.zeros(2))

    model = rare.from_numpyro(lambda: scan(step, None, np.array([True, False])))
    sites, score = at(model, 1, 2, 1, 1, 1, 2, 0, 0)
    assert sites["in/jump"].tolist() == [11, -8]
    assert sites["in/level"].tolist() == [[1, 2, 3], [2, 2, 2]]
    ends = 2 * stats.norm.logpdf([11, -8]).sum()
    assert score == pytest.approx(ends + stats.norm.logpdf(SERIES, sites["in/level"]).sum())


def test_a_scan_heeds_the_masks_and_supports_of_its_steps():
    def function(series):
        top = numpyro.sample("top", dist.Normal(2.0))

        def step(_, seen):
            return None, numpyro.sample("seen", dist.Uniform(0, top), obs=seen)

        with handlers.mask(mask=np.array([True, False, True])), handlers.scale(scale=2.0):
            scan(step, None, series)

    model = rare.from_numpyro(function, np.array([1.0, np.nan, 2.5]))
    assert at(model, 1)[1] == pytest.approx(-4 * np.log(3))
    assert at(model, 0)[1] == -np.inf


def lifted():
    numpyro.sample("y", dist.Normal(numpyro.param("x", 7.0)), obs=0.5)


@pytest.mark.parametrize(
    ("function", "normals", "mean"),
    [
        (handlers.condition(lambda: pair(None), {"y": 0.5}), [1], 3),
        (handlers.do(pair, {"x": -1.0}), [1], -1),
        (handlers.infer_config(pair, lambda _: {"note": 1}), [1], 3),
        (handlers.lift(lifted, dist.Normal(1.0, 2.0)), [1], 3),
        (handlers.reparam(pair, {"x": LocScaleReparam(0)}), [1], 3),
        (handlers.seed(pair, 3), [1], 3),
        (handlers.scale(handlers.mask(pair, np.array(True)), 1.0), [1], 3),
        (lambda: (numpyro.sample("z", dist.Normal()), lifted()), [1], 7),
    ],
)
def test_other_handlers(function, normals, mean):
    assert at(rare.from_numpyro(function), *normals)[1] == pytest.approx(
        stats.norm.logpdf(0.5, mean)
    )


def test_an_unconditioned_site_is_latent():
    assert at(rare.from_numpyro(handlers.uncondition(pair)), 1, 2) == ({"x": 3, "y": 5}, 0)


def test_missing_data_are_drawn():
    def function(rows):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 3), handlers.mask(mask=rows):
            data = np.array([0.5, np.nan, 2.0])
            numpyro.sample("y", dist.Normal(mean), obs=data, obs_mask=~np.isnan(data))

    sites, score = at(rare.from_numpyro(function, np.array([True, True, False])), 1, 5, 2, 5)
    assert sites["y"].tolist() == [0.5, 3, 2]
    assert score == pytest.approx(stats.norm.logpdf(0.5, 1))


def test_a_neural_network():
    linear = pytest.importorskip("equinox").nn.Linear(1, 1, key=jax.random.key(0))

    def function():
        net = random_eqx_module("net", linear, dist.Normal())
        numpyro.sample("y", dist.Normal(net(jnp.ones(1))), obs=0.0)

    assert at(rare.from_numpyro(function), 1, 2)[1] == pytest.approx(stats.norm.logpdf(3))


def noisy():
    pair(jax.random.normal(numpyro.prng_key()))


def random_start():
    pair(numpyro.param("start", jax.random.normal))


def subsampled_steps():
    def step(x, _):
        with numpyro.plate("rows", 3, subsample_size=2):
            numpyro.sample("seen", dist.Normal(x), obs=0.0)
        return x, None

    scan(step, pair(), None, length=2)


def used_flat_prior():
    with handlers.mask(mask=np.array([True, False])):
        law = dist.Normal(jnp.zeros(2))
        filled = numpyro.sample("gap", law, obs=jnp.zeros(2), obs_mask=np.zeros(2, bool))
    pair(filled)


def raw_scan():
    jax.lax.scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)), None), 0.0, length=2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (handlers.block(pair, hide=["x"]), "'x'.*block"),
        (handlers.block(handlers.seed(pair, 0), hide=["x"]), "'x'.*block"),
        (handlers.block(walk, hide=["level"]), "'level'.*hides"),
        (handlers.block(walk), "'level'.*block"),
        (handlers.uncondition(walk), "'seen'.*fixed key"),
        (handlers.substitute(pair, {"x": 1.0}), "'x'.*substitute"),
        (handlers.scale(pair, 2.0), "'x'.*scaled"),
        (handlers.scale(walk, 2.0), "'level'.*scaled"),
        (handlers.mask(pair, False), "'x'.*masked"),
        (handlers.mask(walk, np.array([True, False, True])), "'level'.*masked"),
        (handlers.condition(lambda: walk(None), {"seen": SERIES[:2]}), "'seen'"),
        (used_flat_prior, "'gap_unobserved'.*masked"),
        (noisy, "'y'.*random key"),
        (random_start, "'y'.*'start'"),
        (subsampled_steps, "'rows' takes a subsample"),
        (raw_scan, "'x'.*lax.scan"),
    ],
)
def test_what_cannot_be_honoured_is_named(function, message):
    usual = numpyro.primitives.default_process_message
    with pytest.raises(ValueError, match=message):
        rare.from_numpyro(function)
    assert numpyro.primitives.default_process_message is usual


def test_arguments_are_copied():
    def function(centres, data, *, table):
        mean = numpyro.sample("mean", dist.Normal(centres[0]))
        numpyro.sample("y", dist.Normal(mean, table["box"].spread), obs=data)

    arrays = [np.array([0.1]), np.array([0.7]), np.array([1.3])]
    table = {"box": types.SimpleNamespace(spread=arrays[2])}
    model = rare.from_numpyro(functools.partial(function, arrays[0]), arrays[1], table=table)
    for array in arrays:
        array += 5
    expected = stats.norm.logpdf(0.7, 1.1, 1.3)
    assert at(model, 1)[1] == pytest.approx(expected)
    with jax.enable_x64():
        assert at(model, 1)[1] == pytest.approx(expected, rel=1e-12)
