import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxrare as rare
from experiments.calibration import chains, committors, processes
from experiments.calibration.processes import MOLECULES, REPAIR, TANDEM, second_queue
from jaxrare import Status
from jaxrare.markov.solving import solve
from jaxrare.markov.tilting import graph, terms
from jaxrare.plot import paths as plots
from tests.checks import assert_near
from tests.markov.gaussian_chain import quick_compilation

WORKING = REPAIR.lattice()


@pytest.fixture(autouse=True)
def too_large_to_solve(monkeypatch):
    monkeypatch.setattr(solve, "MOST_STATES", 0)


def lifetime(lattice=WORKING, at_least=4, **options):
    return rare.mean_hitting_time(0, lattice.process, jnp.max, at_least=at_least, **options)


def test_the_repair_system_lasts_as_long_as_it_should():
    row = committors.row("repair-time", 24)
    assert row["truth"] == pytest.approx(1.39e14, rel=1e-3)
    assert row["truth"] == pytest.approx(WORKING.mean_time(jnp.max, 4, (0, 0, 0)), rel=1e-5)
    assert row["real error"] < 0.01 and row["most steps"] < 1e5
    assert row["ok"] == 1 and row["coverage"] >= 0.85


def test_the_way_from_the_start_into_the_cycles_counts():
    # From here the system fails at once one time in 6, and a cycle would hardly ever.
    lattice = processes.Repair((0.2, 0.01)).lattice(failed=3)
    with quick_compilation():
        assert_near(lifetime(lattice), lattice.mean_time(jnp.max, 4, (0, 0)))


@pytest.mark.brief
def test_two_queues_and_their_reactive_paths():
    estimate = rare.hitting_probability(0, TANDEM.process, second_queue)
    assert_near(estimate, TANDEM.committor(second_queue))
    assert estimate.relative_error < 0.01 and estimate.evaluations < 1e6
    paths, times = estimate.samples, estimate.details["times"]
    assert np.all(paths[:, 0] == [1, 0]) and np.all(paths[:, -1, 1] == 20)
    assert np.all(np.diff(times) >= 0) and paths[..., 0].max(1).mean() > 8
    assert estimate.details["committor"](paths[0, 0]) == pytest.approx(estimate.value, rel=0.01)
    assert plots.reactive_paths(estimate).get_xlabel() == "time"


def test_a_share_of_time_on_four_devices():
    with quick_compilation():
        options = {"at_least": 35, "devices": 4}
        estimate = rare.steady_state_probability(0, MOLECULES.process, chains.first, **options)
    assert_near(estimate, stats.poisson.sf(34, 10))
    assert estimate.relative_error < 0.01 and len(set(estimate.details["replicas"])) == 4


def _never_back(top, failed):
    return (failed.max() + 1) / (top + 1)


@pytest.mark.parametrize("horizon", [0.1, 10.0, 1e4])
def test_failure_within_a_mission(horizon):
    coordinate = Partial(_never_back, np.int32(4))
    estimate = rare.hitting_probability(0, WORKING.process, coordinate, horizon=horizon, samples=0)
    assert_near(estimate, WORKING.committor(coordinate, horizon))
    assert estimate.relative_error < 0.04


def test_a_network_carries_on_beyond_the_solved_states(monkeypatch):
    """The table is cut so short that it holds no way to the target."""
    monkeypatch.setattr(graph, "MOST_STATES", 64)
    system = processes.Repair((0.02, 0.03, 0.01, 0.025, 0.015), parts=7)
    estimate = lifetime(system.lattice(), at_least=7)
    assert_near(estimate, system.mean_time())
    assert estimate.details["tilted"] and estimate.relative_error < 0.03


def test_an_impossible_target_and_endless_paths_get_a_status():
    with pytest.warns(rare.UntrustedWarning):
        never, endless = lifetime(at_least=5), lifetime(max_steps=4)
    assert (never.status, never.interval()) == (Status.PILOT_DIED, (0, np.inf))
    assert endless.status == Status.PATH_CUT_OFF


def test_a_guide_that_misses_a_way_is_noticed(monkeypatch):
    """Paths are steered off one of the three kinds, so the estimate would be a third short."""
    table = graph.Graph.solve

    def blinkered(self, *arguments):
        solution = table(self, *arguments)
        solution.values[:] *= 1e-9 ** self.listed.states(self.expanded)[:, 0]
        return solution

    monkeypatch.setattr(graph.Graph, "solve", blinkered)
    with pytest.warns(rare.UntrustedWarning, match="uneven_paths"):
        lifetime()


def test_a_checkpoint_keeps_the_guide(tmp_path, monkeypatch):
    whole = lifetime()
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        assert lifetime(max_evaluations=9000, checkpoint=tmp_path / "run").evaluations <= 9000
    with pytest.warns(rare.UntrustedWarning, match="max_evaluations"):
        lifetime(max_evaluations=whole.evaluations - 1000, checkpoint=tmp_path / "run")
    monkeypatch.setattr(terms, "find_home", None)
    resumed = lifetime(checkpoint=tmp_path / "run")
    assert (resumed.value, resumed.evaluations) == (whole.value, whole.evaluations)
    with pytest.raises(rare.StorageError, match="rates"):
        lifetime(processes.Repair((1.01e-4,) * 3).lattice(), checkpoint=tmp_path / "run")
