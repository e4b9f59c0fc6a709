"""Arrays of thresholds and tails. All have five rows, so that they share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrare as rare
from jaxrare import plot
from tests.checks import assert_near
from tests.integrals.events import model, tail
from tests.scores import shaped

LEVELS = np.array([5.0, -1.0, 3.0, 6.0, 3.0])
TAILS = np.array([1e-6, 0.3, 1e-3, 1e-9, 1e-2])


def ask(name, seed=0, **options):
    return rare.probability(seed, model(name), **{"walks": 8192} | options)


def split(key, own, **options):
    return rare.probability(key, own, walks=4096, method="splitting", **options)


def assert_rows(estimate, truths):
    assert len(estimate) == len(truths)
    for row, truth in zip(estimate, truths, strict=True):
        assert_near(row, truth)


@pytest.fixture(scope="module")
def plane():
    return ask("plane", above=list(LEVELS))


def test_rows_come_in_the_given_order_from_one_run(plane):
    assert_rows(plane, tail(LEVELS))
    assert plane.relative_error.max() < 0.01
    assert plane[2].value == plane[4].value
    assert plane[0].evaluations == plane.evaluations < 3 * ask("plane", above=6.0).evaluations


def test_a_row_has_its_own_samples_and_no_curve(plane):
    for row in plane:
        sums, level = row.samples[:, :4].sum(1) / 2, row.details["threshold"]
        law = stats.truncnorm(level, np.inf)
        assert sums.min() > level - 1e-5 and row.curve is None
        assert abs(row.weights @ sums - law.mean()) < 4 * law.std() / len(sums) ** 0.5


def test_a_batch_prints_saves_and_plots(plane, tmp_path):
    lines = repr(plane).splitlines()
    assert len(lines) == 7 and lines[2].split()[:2] == ["1", "-1"]
    plane.save(tmp_path / "rows.npz")
    copy = rare.Estimate.load(tmp_path / "rows.npz")
    assert repr(copy) == repr(plane) and repr(copy[1:3]) == repr(plane[1:3])
    assert np.transpose(plane.interval())[3] == pytest.approx(plane[3].interval())
    np.testing.assert_array_equal(plot.tail_curve(copy).lines[0].get_xdata(), np.sort(LEVELS))
    with pytest.raises(ValueError, match="Pick a row"):
        plot.samples(plane)
    pyplot.close("all")


def test_ties():
    levels = np.array([-0.5, 1.5, 1.7, 3.5, 4.5])
    assert_rows(ask("steps", at_least=levels), tail([-1, 1, 2, 3, 4]))
    assert_rows(ask("steps", above=levels), tail([0, 2, 2, 4, 5]))
    assert_rows(ask("steps", at_most=-levels), tail([-1, 1, 2, 3, 4]))


def test_another_mode_takes_over():
    levels = np.array([0.0, 3.0, 5.0, 6.0, 8.0])
    assert_rows(ask("trapdoor", above=levels), tail(levels + 1.5) + tail(6.5))
    # The walks alone do not find it.
    alone = split(0, model("trapdoor"), above=levels)
    assert alone[3].interval(0.999)[1] < tail(6.5)


def test_an_impossible_row_leaves_the_others_ok():
    with pytest.warns(
        rare.UntrustedWarning, match=r"not_reached in the rows \[1, 3\] of 5"
    ) as seen:
        estimate = ask("yes or no", at_least=[5, 11, 0, np.inf, 10], patience=10**5)
    assert len(seen) == 1
    assert_rows(estimate[::2], [tail(5.5), 1, tail(5.5)])
    assert estimate[1].interval()[0] == estimate[1].value == estimate[1].weights.sum() == 0
    assert "upper bound" in plot.sweep(estimate).get_legend_handles_labels()[1]
    pyplot.close("all")


def test_a_nan_in_one_row_is_raised():
    with pytest.raises(rare.NanScoreError):
        ask("near NaN", above=LEVELS)


def test_a_checkpoint_resumes_and_knows_its_thresholds(plane, tmp_path):
    file = tmp_path / "run.npz"
    with pytest.warns(rare.UntrustedWarning, match="time_limit"):
        ask("plane", above=LEVELS, checkpoint=file, max_seconds=1e-3)
    for _ in range(2):
        assert (ask("plane", above=LEVELS, checkpoint=file).value == plane.value).all()
    with pytest.raises(rare.StorageError, match="differs in above"):
        ask("plane", above=LEVELS + 1e-6, checkpoint=file)


def test_return_levels():
    estimate = rare.quantile(0, model("plane"), tail=TAILS, lower=True, walks=8192)
    assert_rows(estimate, stats.norm.ppf(TAILS))
    assert estimate.details["log_tail_error"].max() < 0.01
    assert plot.sweep(estimate).lines[0].get_xdata() == pytest.approx(np.sort(1 / TAILS))
    atoms = rare.quantile(0, model("steps"), tail=TAILS, walks=8192)
    assert atoms.ok.all() and list(atoms.value) == [4.5, 0.5, 3.5, 5.5, 2.5]
    pyplot.close("all")


def test_splitting_gives_every_row_its_error():
    with pytest.warns(rare.UntrustedWarning, match=r"rows \[3\]"):
        estimate = split(0, shaped(high=5.5), above=LEVELS, relative_error=0.03, patience=10**5)
    assert_rows(estimate[estimate.ok], tail(LEVELS[LEVELS < 5.5]))
    assert estimate[estimate.ok].relative_error.max() <= 0.03


@pytest.mark.brief
def test_under_vmap_and_grad():
    def question(key, levels=LEVELS):
        return split(key, shaped(), above=levels)

    keys = jax.random.split(jax.random.key(0), 2)
    batch = jax.jit(jax.vmap(question))(keys, jnp.stack([LEVELS, LEVELS - 1]))
    assert np.shape(batch.interval()) == (2, 2, 5)
    assert_rows(batch[1], tail(LEVELS - 1))
    column = jax.tree.map(lambda leaf: leaf[:, 0] if np.ndim(leaf) > 1 else leaf, batch)
    assert repr(column).count("ok") == len(plot.sweep(column, [0, 1]).lines[0].get_xdata()) == 2
    pyplot.close("all")
    with pytest.raises(TypeError, match="array of thresholds or tails has no derivative"):
        jax.grad(lambda shift: question(0, LEVELS + shift).log_value.sum())(0.0)


def test_a_table_from_few_calls():
    seen = []
    score = rare.external(lambda x: seen.append(x) or x["load"] / x["strength"])
    inputs = {"strength": stats.lognorm(0.1, scale=12), "load": stats.lognorm(0.2, scale=3)}
    own, law = rare.Model(score, inputs), stats.lognorm(np.hypot(0.1, 0.2), scale=1 / 4)
    estimate = rare.probability(0, own, above=law.isf(TAILS), max_evaluations=200)
    assert_rows(estimate, TAILS)
    assert len(seen) == estimate.evaluations <= 200 and estimate.relative_error.max() < 0.1
    assert_rows(rare.quantile(0, own, tail=TAILS, max_evaluations=200), law.isf(TAILS))


@pytest.mark.parametrize(
    ("question", "arguments", "cause"),
    [
        (rare.probability, {"above": []}, "flat array"),
        (rare.probability, {"above": [[1, 2]]}, "flat array"),
        (rare.probability, {"above": [1, "2"]}, "flat array"),
        (rare.probability, {"above": [1, np.nan]}, "NaN"),
        (rare.probability, {"above": [1], "below": 2}, "exactly one"),
        (rare.probability, {"above": [1, 2], "levels": [0]}, "levels= cannot"),
        (rare.probability, {"above": [1, 2], "given": jnp.sum}, "given= cannot"),
        (rare.quantile, {"tail": [0.1, 1]}, "tail must be"),
    ],
)
def test_bad_arguments(question, arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        question(0, shaped(), **arguments)
