"""One problem with named inputs and exact answers. Tests share it, and so its compiled programs."""

import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare

INPUTS = {"strength": stats.lognorm(0.1, scale=9), "load": stats.lognorm(0.2, scale=3)}
MODEL = rare.Model(lambda x, extra: jnp.log(x["strength"] / x["load"]) + extra, INPUTS, params=0.0)
MARGIN = stats.norm(math.log(3), math.hypot(0.1, 0.2))
TRUTH = MARGIN.cdf(0)
# Not for a long run: tests compare this size to the bit, so none of it may be compiled differently.
WALKS = 2048


def failure(key=0, model=MODEL, **options):
    """P[strength < load]."""
    return rare.probability(key, model, **{"below": 0.0, "walks": WALKS} | options)


def assert_same(first, second):
    """Two estimates agree in every field, to the last bit."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def launch(*arguments, environment=(), **options):
    """Start Python in the project's root."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | dict(environment),
        text=True,
        **options,
    )
