import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.calibration import processes
from experiments.walter_ties import diffusion
from jaxrare import potentials
from jaxrare.markov.averages import Averages
from jaxrare.markov.derived import Clock, TargetSet
from jaxrare.markov.hitting.branching import BranchingPaths
from jaxrare.markov.learning import network
from jaxrare.markov.learning.coordinate import Learnt
from jaxrare.markov.particles.potential_pilot import PotentialPilot
from jaxrare.markov.particles.system import ParticleSystem
from jaxrare.markov.steady_state.equilibration import Equilibration
from jaxrare.markov.steady_state.levels import Setting, pilot_design
from jaxrare.markov.steady_state.recurrent import RecurrentSplitting
from jaxrare.markov.tilting import guide
from jaxrare.markov.tilting.sampler import Tilted
from jaxrare.markov.tilting.sums import AbsorbedProcess, rewards

CHAIN, HEIGHT = diffusion.chain, diffusion.coordinate
DESIGN = pilot_design(Setting(0.0, 1.0, 10, 100, 0.1, 16, 1024))
TARGET = TargetSet(jnp.max, np.float32(4))
PROCESS = processes.REPAIR.lattice().process
NETWORK = network.ramp(4)
LEARNT = Learnt(TARGET, 0.0, NETWORK, 30.0, True)
GUIDE = {"table": guide.table(np.zeros((1, 2), np.uint32), np.zeros(1)), "network": NETWORK}
TERM = {"rewards": rewards(at_target=1), "guide": GUIDE | {"log_ceiling": 0.0}}
TERMS = jax.tree.map(lambda x: np.stack([x]), TERM | {"even": 0.01, "plain": False})
TILTED = Tilted(AbsorbedProcess(PROCESS, TARGET), np.inf)
ENGINES = [
    Averages(TILTED, TERMS, np.array([8]), np.array([-np.inf]), 100, 8, 8, 4, 16),
    RecurrentSplitting(PROCESS.chain(1.0), LEARNT, DESIGN, 100, 16, 8, 1024, Clock(PROCESS)),
    BranchingPaths(CHAIN, HEIGHT, 100, 100, 64, 8, 8, 4, 16),
    ParticleSystem(CHAIN, HEIGHT, potentials.increment(1.0, HEIGHT), 3, 64, "multinomial", 4),
    PotentialPilot(CHAIN, HEIGHT, HEIGHT, 3, 64),
    Equilibration(CHAIN, HEIGHT, 1.0, np.nan, -1, 1000, 16),
    RecurrentSplitting(CHAIN, HEIGHT, DESIGN, 100, 16, 8, 1024),
]


def whole_run(given):
    def run(key):
        engine = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, given)
        going = lambda state: ~engine.progress(state).done  # noqa: E731
        return engine.report(jax.lax.while_loop(going, engine.step, engine.init(key)))

    return jax.jit(run)


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: type(engine).__name__)
def test_lowers_for_accelerators_without_float64(engine):
    exported = jax.export.export(whole_run(engine), platforms=["cuda", "tpu"])(jax.random.key(0))
    text = exported.mlir_module()
    assert "xf64>" not in text and "<f64>" not in text and "callback" not in text


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: type(engine).__name__)
def test_traces_in_float64(engine):
    with jax.enable_x64():
        outcome, _ = jax.eval_shape(whole_run(engine), jax.random.key(0))
    assert outcome.mantissa.dtype == np.float64
