import arviz
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrare as rare
from tests.checks import assert_near

POSTERIOR = stats.norm(9.6, 0.1**0.5)


def frame(readings):
    with numpyro.plate("members", 2):
        capacity = numpyro.sample("capacity", dist.Normal(10.0, 1.0))
        numpyro.sample("reading", dist.Normal(capacity, 0.5), obs=readings)
    numpyro.deterministic("mean", capacity.mean())


INSPECTED = rare.from_numpyro(frame, np.full(2, 9.5))


@pytest.mark.parametrize(
    ("score", "limit", "truth"),
    [
        (lambda x: x["mean"], {"below": 7.5}, POSTERIOR.cdf(7.5)),
        (lambda x: jnp.floor(x["mean"]), {"at_least": 11}, POSTERIOR.sf(11)),
    ],
)
def test_an_event_after_an_inspection(score, limit, truth):
    estimate = rare.probability(
        0, INSPECTED.with_score(score), given=INSPECTED, walks=1024, **limit
    )
    assert_near(estimate, truth)
    assert estimate.relative_error < 0.02 and (abs(estimate.samples["mean"] - 9.6) > 1.39).all()


def test_other_inputs_are_refused():
    with pytest.raises(ValueError, match="the same inputs"):
        rare.probability(0, rare.Model(jnp.sum, 2), above=1.0, given=INSPECTED)


def test_arviz_reads_a_posterior():
    fit = rare.evidence(0, INSPECTED, walks=1024)
    assert_near(fit, stats.norm.pdf(9.5, 10, 1.25**0.5) ** 2)
    row = arviz.summary(fit.to_arviz(), kind="stats").loc["mean"]
    assert abs(row["mean"] - 9.6) < 4 * POSTERIOR.std() / fit.details["draw_weights"].size ** 0.5


@pytest.mark.brief
def test_walks_that_were_cut_off_leave_the_weight_to_the_draws():
    import anesthetic

    model = rare.Model(lambda u: -((u - 1) ** 2).sum() / 2e-8, 5)
    fit = rare.evidence(0, model, max_evaluations=140_000)
    assert fit.ok and abs(fit.weights @ (fit.samples[:, 0] - 1) ** 2 / 1e-8 - 1) < 0.2
    details = fit.details
    run = anesthetic.NestedSamples(fit.samples, logL=details["death"], logL_birth=details["birth"])
    assert len(run) == np.isfinite(details["death"]).sum() < len(fit.weights)
