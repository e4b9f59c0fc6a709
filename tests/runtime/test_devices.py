"""Runs on several devices. ``test_hosts.py`` asks every question on four."""

import functools
import math

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy import stats

import jaxrare as rare
from jaxrare.runtime import driver
from tests import beam, toy
from tests.checks import assert_near, deviation

UNEVEN = 8191


@functools.cache
def failures():
    return [beam.failure(seed, walks=UNEVEN, devices=4) for seed in range(20)]


def test_probability_agrees_with_the_truth():
    estimates = failures()
    assert deviation([estimate.value for estimate in estimates], beam.TRUTH) < 3.5
    pulls = [math.log(e.value / beam.TRUTH) / e.relative_error for e in estimates]
    assert abs(np.std(pulls) - 1) < 3.5 / math.sqrt(2 * len(pulls))
    samples = estimates[0].samples
    assert (samples["strength"] < samples["load"]).all()


@pytest.mark.parametrize("devices", [2, 4])
def test_the_work_of_a_device_falls_in_proportion(devices, monkeypatch):
    options = {"walks": 4096, "method": "splitting"}
    alone, run, results = beam.failure(**options).evaluations, driver.run, []
    monkeypatch.setattr(driver, "run", lambda *a: results.append(run(*a)) or results[0])
    together = beam.failure(**options, devices=devices)
    each = results[0].runs.evaluations.exact()
    assert (len(each), each.sum()) == (devices, together.evaluations)
    np.testing.assert_allclose(each, alone / devices, rtol=0.25)


def test_a_count_a_list_and_a_mesh_name_the_same_devices():
    square = Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("x", "y"))
    for devices in (jax.devices()[:4], square, jax.make_mesh((4,), ("x",))):
        beam.assert_same(beam.failure(walks=UNEVEN, devices=devices), failures()[0])


def test_every_device_and_replica_has_its_own_key():
    spread = toy.run(devices=jax.devices()[2:4], replicas=3).runs.mantissa
    np.testing.assert_allclose(spread, toy.run(replicas=6).runs.mantissa, rtol=1e-6)
    assert len(set(spread)) == 6


def test_a_shortfall_and_an_event_given_data_agree_with_the_truth():
    deviations = stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4
    shortfall = rare.mean(0, beam.MODEL, tail=1e-4, walks=2047, devices=4)
    assert_near(shortfall, beam.MARGIN.mean() + deviations * beam.MARGIN.std())
    # A likelihood of exp(margin) moves the margin's mean up by its variance.
    updated = beam.failure(given=beam.MODEL, walks=2047, devices=4, method="splitting")
    assert_near(updated, beam.MARGIN.cdf(-beam.MARGIN.var()))


def test_a_small_budget_agrees_with_the_truth():
    assert_near(beam.failure(walks=None, max_evaluations=10_000, devices=4), beam.TRUTH)


def test_pmap_over_keys():
    ask = functools.partial(beam.failure, method="splitting")
    estimates = jax.pmap(ask)(jax.random.split(jax.random.key(0), 4))
    assert estimates.ok.all() and len(set(estimates.value)) == 4
    assert (abs(np.log(estimates.value / beam.TRUTH)) < 4 * estimates.relative_error).all()
