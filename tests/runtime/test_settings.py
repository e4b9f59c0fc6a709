"""Every question works under the settings that JAX's users make."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

from jaxrare.runtime.controls import as_key
from tests import beam
from tests.checks import assert_near
from tests.released.runs import RUNS


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def mesh():
    return jax.make_mesh((2,), ("x",))


@pytest.mark.parametrize("name", RUNS)
def test_strict_checks_and_a_mesh(name):
    with strict(), jax.set_mesh(mesh()):
        assert_near(RUNS[name].ask(), RUNS[name].truth)


def test_strict_checks_under_jit():
    """Promotion is checked in tracing. ``test_tracing.py`` runs the draws under ``jit``."""

    def read(key, **options):
        estimate = beam.failure(key, **options)
        return estimate.value, estimate.log_value, estimate.relative_error, estimate.ok

    walks = functools.partial(read, method="splitting")
    with strict():
        types = [shape.dtype for shape in jax.eval_shape(read, jax.random.key(0))]
        value, _, error, ok = jax.device_get(jax.jit(walks)(jax.random.key(0)))
    assert types == [np.float32, np.float32, np.float32, bool]
    assert ok and abs(value / beam.TRUTH - 1) < 4 * error


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize("place", ["device", "mesh"])
def test_placed_params_and_keys_change_nothing(place, devices):
    home = jax.devices()[1] if place == "device" else NamedSharding(mesh(), PartitionSpec())
    key, extra = jax.device_put((jax.random.key(0), jnp.float32(0)), home)
    with jax.set_mesh(mesh()):
        placed = beam.failure(key, beam.MODEL.with_params(extra), devices=devices)
    beam.assert_same(placed, beam.failure(devices=devices))


def test_float64_as_a_context():
    with jax.enable_x64(True):
        estimate = beam.failure()
    assert_near(estimate, beam.TRUTH)
    assert estimate.samples["load"].dtype == np.float64


@pytest.mark.parametrize("generator", ["rbg", "philox4x32"])
def test_keys_of_any_generator(generator):
    with jax.default_prng_impl(generator):
        typed, old_style = jax.random.key(3), jax.random.PRNGKey(3)
        assert as_key(old_style) == typed
        assert as_key(np.zeros(2, np.uint32)).shape == as_key(np.zeros(4, np.uint32)).shape == ()
    assert_near(beam.failure(typed), beam.TRUTH)
