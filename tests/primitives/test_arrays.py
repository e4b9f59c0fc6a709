import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrare.primitives import masks, noise, ordering
from jaxrare.primitives.thinning import Thinned

KEY = jax.random.key(0)


def test_the_cipher_is_jaxs_own():
    key, counts = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(64, dtype=jnp.uint32)
    ours = jax.jit(noise.threefry)(tuple(key), counts[:32], counts[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counts))


def test_noise_has_its_law_and_its_streams_are_apart():
    draw = jax.jit(
        lambda: [f(KEY, (200_000,), s) for f in (noise.normal, noise.uniform) for s in (0, 1)]
    )
    columns = np.array(draw())
    for column, law in zip(columns, ["norm", "norm", "uniform", "uniform"], strict=True):
        assert stats.kstest(column, law).pvalue > 1e-4
    sizes = np.corrcoef(abs(columns)) - np.eye(4)
    assert abs(sizes).max() < 4.5 / 200_000**0.5


def test_successor_skips_subnormals():
    tiny = np.finfo(np.float32).tiny
    values = np.array([-np.inf, -1, -tiny, -0.0, 0, 1, np.inf], np.float32)
    following = [np.finfo(np.float32).min, -1 + 2**-24, 0, tiny, tiny, 1 + 2**-23, np.nan]
    np.testing.assert_array_equal(jax.jit(ordering.successor)(values), np.float32(following))


@pytest.mark.parametrize("k", [1, 2, 50, 99])
def test_kth_lowest_with_ties_and_infinities(k):
    rng = np.random.default_rng(0)
    pool = np.array([-np.inf, -2.5, 0, 1e-30, 3, np.inf])
    rows = np.float32([*rng.normal(size=(20, 100)), *rng.choice(pool, (20, 100)), np.ones(100)])
    found = jax.jit(jax.vmap(lambda row: ordering.kth_lowest(row, k)))(rows)
    np.testing.assert_array_equal(found, np.sort(rows)[:, k - 1])


def test_grouped_is_a_stable_sort():
    labels = np.random.default_rng(0).integers(3, size=1001)
    found = jax.jit(masks.grouped)(labels == 0, labels == 1)
    np.testing.assert_array_equal(found, np.argsort(labels, kind="stable"))


@pytest.mark.parametrize("members", [7, 9999, 10_000, 80_000])
def test_spread_is_balanced_and_so_is_each_prefix(members):
    picks = np.asarray(jax.jit(masks.spread, static_argnums=2)(KEY, members, 10_000))
    assert np.ptp(np.bincount(picks, minlength=members)) <= 1
    assert abs(np.mean(picks[:200] < members // 2) - (members // 2) / members) < 0.03


def test_thinning_keeps_an_even_sample():
    def add(kept, serial):
        return kept.add(serial, serial), None

    kept, _ = jax.lax.scan(add, Thinned.empty(jnp.int32(0), 16), jnp.arange(1000))
    rows = jax.device_get(kept).in_order()
    np.testing.assert_array_equal(rows, np.arange(0, 1000, 64))
