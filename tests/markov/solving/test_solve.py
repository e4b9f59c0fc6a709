import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, stats

import jaxrare as rare
from experiments.calibration import clocks, processes, starts
from experiments.calibration.bistable import schloegl, schloegl_share, schloegl_time
from experiments.calibration.chains import first
from experiments.calibration.processes import MOLECULES, REPAIR, TANDEM, second_queue
from jaxrare import Status
from jaxrare.markov.solving import equations, samples, solve, ticks
from jaxrare.plot import paths as plots
from tests.checks import assert_near, deviation


def fewer(x):
    return -x[0]


def assert_solved(estimate, truth, error=5e-3):
    assert_near(estimate, truth, errors=2)
    assert estimate.details["solved"] and estimate.relative_error < error


@pytest.mark.parametrize("volume", [0.5, 2.0, 12.0])
@pytest.mark.parametrize("decay", [3.4, 3.6])
@pytest.mark.parametrize("start", [82, 563])
def test_both_wells_count_wherever_the_process_starts(volume, decay, start):
    numbers = {"volume": volume, "decay": decay, "first": int(start * volume)}
    process, barrier, low = schloegl(**numbers), int(248 * volume), int(60 * volume)
    share = rare.steady_state_probability(0, process, fewer, at_least=-barrier)
    assert_solved(share, schloegl_share(0, barrier + 1, **numbers))
    wait = rare.mean_hitting_time(0, process, fewer, at_least=-low)
    assert_solved(wait, schloegl_time(low, **numbers))


def test_a_solved_answer_says_so_and_a_name_is_no_coordinate():
    wait = rare.mean_hitting_time(0, schloegl(), fewer, at_least=-60)
    assert f"{wait.details['states']:,} states" in repr(wait)
    with pytest.raises(TypeError, match=r"state\['X'\]"):
        rare.mean_hitting_time(0, schloegl(), "X", at_least=300)


def test_a_well_beyond_the_listed_states_is_never_ignored(monkeypatch):
    monkeypatch.setattr(solve, "MOST_STATES", 2048)
    with pytest.warns(rare.UntrustedWarning, match="other_well"):
        rare.steady_state_probability(0, schloegl(volume=12.0, first=984), fewer, at_least=-900)


def test_scouts_find_the_well_of_a_process_in_two_dimensions():
    numbers = {"volume": 1.0, "decay": 3.4, "first": 85}
    estimate = rare.mean_hitting_time(0, schloegl(1, **numbers), fewer, at_least=-40)
    assert_solved(estimate, schloegl_time(40, **numbers))


def test_the_bound_holds_what_was_left_out(monkeypatch):
    monkeypatch.setattr(solve, "MOST_STATES", 2560)
    monkeypatch.setattr(solve, "_TOLERABLE", 1e9)
    lattice = processes.queues((1.1, 3.0), (400, 21))
    estimate = rare.hitting_probability(0, lattice.process, second_queue, samples=0)
    missing = lattice.committor(second_queue) - estimate.value
    assert 1e-5 * estimate.value < missing < estimate.details["truncation"]


def test_a_chance_its_committor_and_its_paths(tmp_path):
    estimate = rare.hitting_probability(0, TANDEM.process, second_queue)
    assert_solved(estimate, TANDEM.committor(second_queue), 1e-4)
    paths, committor = estimate.samples, pickle.loads(pickle.dumps(estimate)).details["committor"]
    assert (
        np.all(paths[:, 0] == [1, 0]) and np.all(paths[:, -1, 1] == 20) and paths.sum(2).min() > 0
    )
    assert np.all(np.diff(estimate.details["times"]) >= 0) and paths[..., 0].max(1).mean() > 8
    elsewhere = dataclasses.replace(TANDEM, start=(7, 9)).committor(second_queue)
    found = committor(np.array([[7, 9], [0, 0], [3, 20], [-1, 0]]))
    np.testing.assert_allclose(found, [elsewhere, 0, 1, np.nan], rtol=1e-5)
    estimate.save(tmp_path / "solved")
    drawn = plots.committor(rare.Estimate.load(tmp_path / "solved")).collections[0]
    assert drawn.get_array().max() == 1


def _walk_rates(n, up):
    return jnp.array([up, 2.0 * (n > 0)])


def walk(up):
    return rare.JumpProcess(_one, _walk_rates, _move, up)


def _one(key, up):
    return 1


def _move(n, event, up):
    return n + 1 - 2 * event


@pytest.mark.parametrize("way", ["jumps", "ticks", "uniformised", "erlang"])
def test_sample_paths_last_as_long_as_they_should(way, monkeypatch):
    """Given a hit, a fair walk takes (n**2 - 1) / 3 jumps from 1 to n."""
    monkeypatch.setattr(samples, "_MOST_JUMPS", 8 if way == "ticks" else 4096)
    monkeypatch.setattr(equations, "_MOST_TICKS", 0 if way == "erlang" else 4096)
    monkeypatch.setattr(equations, "_FEWEST_PHASES", 512)
    options = {"horizon": None if way in ("jumps", "ticks") else 60.0, "samples": 200}
    estimate = rare.hitting_probability(0, walk(2.0), jnp.abs, at_least=8, before=0, **options)
    assert_solved(estimate, 1 / 8)
    assert deviation(estimate.details["times"][:, -1], 63 / 3 / 4) < 4
    assert np.all(estimate.details["coordinates"][:, [0, -1]] == [1, 8])


@pytest.mark.parametrize("horizon", [0.01, 10.0, 1e6, 1e14])
def test_failure_within_any_horizon(horizon):
    lattice = REPAIR.lattice()
    estimate = rare.hitting_probability(0, lattice.process, jnp.max, at_least=4, horizon=horizon)
    truth = -np.expm1(-horizon / REPAIR.mean_time())
    if horizon < 1e7:
        truth = lattice.committor(lambda failed: (failed.max() + 1) / 5, horizon)
    assert_solved(estimate, truth)
    assert estimate.details["times"].max() <= horizon
    assert np.all(estimate.samples[:, -1].max(1) == 4)


def test_a_path_that_dies_out_has_failed():
    line = rare.JumpProcess(
        lambda key: 1, lambda n: n * jnp.array([1, 2]), lambda n, e: n + 1 - 2 * e
    )
    estimate = rare.hitting_probability(0, line, jnp.abs, at_least=20, horizon=200.0)
    assert_solved(estimate, 1 / (2**20 - 1))
    with pytest.raises(ValueError, match="0 has no way out"):
        rare.steady_state_probability(0, line, jnp.abs, at_least=20)


def test_a_start_in_either_well_is_summed_over():
    either = stats.rv_discrete(values=([82, 450], [0.5, 0.5]))(loc=np.zeros(1, int))
    process = dataclasses.replace(schloegl(), start=either)
    estimate = rare.mean_hitting_time(0, process, first, at_least=500)
    assert_solved(estimate, (schloegl_time(500) + schloegl_time(500, first=450)) / 2)


def _forked_rates(n):
    return jnp.array([1.0, 1.0 * (n == 0)])


def _forked_jump(n, event):
    return jnp.where(n == 0, 1 - 2 * event, jnp.sign(n) * (3 - abs(n)))


@pytest.mark.parametrize(
    ("question", "level", "status"),
    [
        (rare.mean_hitting_time, 2, Status.INFINITE_MEAN),
        (rare.mean_hitting_time, 3, Status.PILOT_DIED),
    ],
)
def test_a_process_that_forks_for_good_gets_a_status(question, level, status):
    forked = rare.JumpProcess(lambda key: 0, _forked_rates, _forked_jump)
    with pytest.warns(rare.UntrustedWarning):
        assert question(0, forked, jnp.asarray, at_least=level).status == status


def test_closed_classes_are_weighted_by_the_chance_of_ending_in_each():
    forked = rare.JumpProcess(0, _forked_rates, _forked_jump)
    assert_solved(rare.steady_state_probability(0, forked, jnp.asarray, at_least=2), 1 / 4)


@pytest.mark.parametrize(
    "name",
    ["dead at launch, as a law", "slow after one jump", "settled, as a law", "all down at a time"],
)
def test_laws_classes_and_times_are_solved(name):
    ask, truth = clocks.CASES[name]()
    assert_solved(ask(0), truth, 1e-3)


def _moran_rates(mutants):
    return mutants * (30 - mutants) * jnp.array([1.0, 2.0])


def test_dead_ends_are_classes_too_if_there_are_several():
    moran = rare.JumpProcess(1, _moran_rates, clocks.up_or_down)
    assert_solved(rare.steady_state_probability(0, moran, jnp.abs, at_least=30), 1 / (2**30 - 1))


def test_a_class_that_is_all_but_never_entered_still_counts():
    queue = starts.queue(1e-15, "branch law", 0.1, 0.45, jumps=True)
    estimate = rare.steady_state_probability(0, queue, starts.length, at_least=20)
    assert_solved(estimate, (1 / 9) ** 20 + 1e-15 * (9 / 11) ** 20, 1e-3)


@pytest.mark.parametrize("horizon", [0.05, 1e5])
def test_sample_paths_set_out_from_the_starts_that_lead_to_a_hit(horizon):
    process, top = clocks.molecules(stats.poisson(10)), 30
    options = {"at_least": top, "horizon": horizon, "samples": 200}
    estimate = rare.hitting_probability(0, process, jnp.asarray, **options)
    generator = clocks.birth_and_death(np.full(top, 10.0), np.arange(1.0, top + 1) % top)
    values = np.append(linalg.expm(horizon * generator)[:, -1], np.ones(40))
    chances = stats.poisson.pmf(np.arange(71), 10) * values
    assert deviation(estimate.samples[:, 0], chances @ np.arange(71) / chances.sum()) < 4
    assert estimate.samples[:, -1].min() >= top


@pytest.mark.parametrize("time", [0.3, 1e6])
def test_the_state_at_a_time(time):
    """From none, the number of molecules is Poisson."""
    process, mean = clocks.molecules(0), -10 * np.expm1(-time)
    signed = rare.path_expectation(0, process, lambda n: n - 11.0, time=time)
    assert signed.value == pytest.approx(mean - 11, rel=1e-4) and signed.ok
    huge = rare.path_expectation(0, process, log_observable=lambda n: 1000.0 + n, time=time)
    assert huge.log_value == pytest.approx(1000 + mean * (np.e - 1), abs=1e-3) and huge.ok
    assert huge.weights @ huge.samples == pytest.approx(mean * np.e, rel=0.05)


def _ring(size):
    """A timer that runs one way, beside a bit that flips so fast that the process is stiff."""

    def jump(state, event):
        return (state + jnp.eye(2, dtype=int)[event]) % jnp.array([size, 2])

    return rare.JumpProcess(np.zeros(2, int), lambda _: jnp.array([100.0, 4000.0]), jump)


def test_an_oscillation_is_not_smeared_flat():
    estimate = rare.path_expectation(0, _ring(100), lambda state: state[0] < 20, time=10.0)
    counts = np.arange(2000)
    assert_solved(estimate, stats.poisson.pmf(counts, 1000) @ (counts % 100 < 20))


def test_only_detailed_balance_allows_an_erlang_horizon():
    around = np.roll(np.eye(5), 1, 1)
    assert not ticks.is_reversible(sparse.csr_array(around))
    assert not ticks.is_reversible(sparse.csr_array(2 * around + around.T))
    assert ticks.is_reversible(sparse.csr_array((around + around.T) * np.arange(1, 6)))
    assert ticks.is_reversible(sparse.csr_array(np.eye(5, k=1)))


def test_a_rate_of_minus_zero_is_no_way_out():
    pairs = rare.JumpProcess(2, lambda n: jnp.array([0.5 * n * (n - 1)]), lambda n, _: n - 2)
    with pytest.warns(rare.UntrustedWarning, match="pilot_died"):
        rare.hitting_probability(0, pairs, jnp.asarray, at_least=3, horizon=1.0)


def test_a_process_may_end_by_itself_and_stay_there():
    line = rare.JumpProcess(1, lambda n: n * jnp.array([1, 2]), clocks.up_or_down)
    assert_solved(rare.hitting_probability(0, line, jnp.abs, at_least=20), 1 / (2**20 - 1))
    alive = rare.path_expectation(0, line, lambda n: n > 0, time=30.0)
    assert_solved(alive, 1 / (2 * np.exp(30) - 1))


def test_a_start_that_is_left_for_good():
    lattice = dataclasses.replace(MOLECULES, start=(3000,))
    estimate = rare.steady_state_probability(0, lattice.process, first, at_least=35)
    assert_solved(estimate, stats.poisson.sf(34, 10))


@pytest.mark.parametrize(
    ("question", "exact"),
    [(rare.steady_state_probability, schloegl_share), (rare.mean_hitting_time, schloegl_time)],
)
def test_gradients_across_deep_wells(question, exact):
    numbers = {"feed": 200.0, "decay": 3.5}

    def log_answer(numbers):
        return question(0, schloegl(volume=3.0, **numbers), first, at_least=2400).log_value

    for name, slope in jax.grad(log_answer)(numbers).items():
        up, down = (exact(2400, volume=3.0, **{name: numbers[name] + h}) for h in (1e-5, -1e-5))
        assert slope == pytest.approx(np.log(up / down) / 2e-5, rel=5e-3)


@pytest.mark.parametrize("horizon", [None, 1e3, 1e7])
def test_the_gradient_of_a_chance(horizon):
    def chance(up):
        return rare.hitting_probability(0, walk(up), jnp.abs, at_least=9, before=0, horizon=horizon)

    exact = float(jax.grad(lambda up: (2 / up - 1) / ((2 / up) ** 9 - 1))(1.0))
    assert jax.grad(lambda up: chance(up).value)(1.0) == pytest.approx(exact, rel=1e-3)
    assert np.isnan(jax.grad(lambda up: chance(up).relative_error)(1.0))


def test_a_derivative_that_is_not_known_is_refused():
    def share(up, coordinate=jnp.abs):
        return rare.steady_state_probability(0, walk(up), coordinate, at_least=9).value

    with pytest.raises(TypeError, match="only a first derivative"):
        jax.hessian(share)(1.0)
    with pytest.raises(TypeError, match="only in its params"):
        jax.grad(lambda up: share(up, lambda n: up * n))(1.0)


def _repair_rates(failed, failures):
    return jnp.append(failures * (4 - failed), 1.0 * (failed > 0))


def test_gradients_of_a_lifetime_in_three_dimensions():
    failures, jump = np.array([1e-3, 2e-3, 1.5e-3]), REPAIR.lattice().process.jump
    functions = lambda *_: jnp.zeros(3, int), _repair_rates, lambda x, event, _: jump(x, event)

    def log_lifetime(failures):
        process = rare.JumpProcess(*functions, failures)
        return rare.mean_hitting_time(0, process, jnp.max, at_least=4).log_value

    up, down = (
        [processes.Repair(tuple(row)).mean_time() for row in failures + h * np.eye(3)]
        for h in (1e-6, -1e-6)
    )
    slopes = jax.grad(log_lifetime)(jnp.array(failures))
    np.testing.assert_allclose(slopes, np.log(np.divide(up, down)) / 2e-6, rtol=5e-3)


def _infections(ill, people):
    return jnp.array([2 * ill * jnp.maximum(1 - ill / people, 0), ill])


def _half(key, people):
    return people // 2


def test_a_dead_end_counts_unless_it_is_remote():
    def share(people):
        epidemic = rare.JumpProcess(_half, _infections, _move, np.int32(people))
        return rare.steady_state_probability(0, epidemic, jnp.abs, at_least=0.6 * people)

    ill = np.arange(1, 500)
    logs = np.append(0, np.cumsum(np.log(2 * ill * (1 - ill / 500) / (ill + 1))))
    assert_solved(share(500), np.exp(logs[299:]).sum() / np.exp(logs).sum())
    with pytest.raises(ValueError, match="0 has no way out"):
        share(100)
