"""The method, the precision and every size of one attempt at a question."""

import dataclasses
from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp

from jaxrare.models.model import Model, call_work, input_map, is_external, is_random
from jaxrare.models.precision import begins_wide
from jaxrare.models.probe import has_gradients
from jaxrare.primitives.counter import LARGEST
from jaxrare.runtime.controls import Limits, whole_number
from jaxrare.runtime.driver import MOST_DETAILS
from jaxrare.runtime.settings import outside_transforms
from jaxrare.walks.cooling import LENGTH
from jaxrare.walks.splitting import Options, sets_the_moves

Method = Literal["auto", "splitting", "importance", "surrogate"]

# A surrogate needs so many calls. A score in JAX is cheap and has gradients, so design points
# serve it from a smaller budget on than one outside, which has them from where walks pay.
LEAST_FOR_SURROGATE, _MOST_IN_JAX, LEAST_FOR_WALKS = 32, 1000, 20_000
# With so many calls, design points or walks can do without a surrogate. With 1000, too few scouts
# meet a stepped or yes/no score's event, and most runs give 0.
ENOUGH_WITHOUT = 2048
_MOST_SURROGATE_INPUTS, _MOST_INPUTS, MOST_POSTERIOR_INPUTS = 50, 4096, 128
_LEAST_BUDGET, _LEAST_WALKS = 256, 64
# The usual walks, and the calls of a whole run for each of them. No array holds more numbers.
_WALKS, _CALLS_A_WALK, _MOST_NUMBERS = 2**13, 80, 2**22
# The usual batches for an event or a loss, and for an evidence.
_BATCHES, _POSTERIOR_BATCHES = 24, 64
# A random score may take so many times as many.
_LUCK = 16
# From this relative error up, a quarter of the usual sizes are enough.
_ROUGH = 0.01
# Nested walks go through about so many rounds, and three more for each input, on so many calls.
_ROUNDS, _NESTED_CALLS = 32, 1.2e6
# A round makes this many calls for each walk and move.
_SLICES, _MOST_MOVES = 2.25, 8
# Beyond so many inputs a posterior is cooled. The usual states, and the fewest, are so many, and
# each takes about so many calls for the root of each input.
MANY_INPUTS, _STATES, _FEWEST_STATES, _CALLS_A_STATE = 64, 2**12, 2**8, 100
# With no relative_error, more effort goes to a run that is rougher than this, or if it cools, this.
_TOLERATED, _TOLERATED_COOLING = 0.02, 0.2
_OF_WALKS = "walks", "patience", "moves"


@dataclasses.dataclass(frozen=True)
class Question:
    """What a plan needs to know of a call, besides its model and its options.

    Attributes:
        about_walks: It sets some argument of its own that only splitting has.
        arguments: Its thresholds or its tail, which a transform may trace.
        by_levels: Its gradient is of no use, so it is not to be cooled.
        has_rows: It has an array of thresholds or tails.
    """

    name: Literal["probability", "quantile", "mean", "evidence"]
    method: Method | None = None
    about_walks: bool = False
    arguments: Any = None
    by_levels: bool = False
    has_rows: bool = False
    is_transformed: bool = dataclasses.field(default_factory=lambda: not outside_transforms())


@dataclasses.dataclass(frozen=True)
class Plan:
    """A checkpoint stores it whole. Sizes are totals over the devices, unless they say otherwise.

    Splitting takes its sizes from the options, and a surrogate from the budget.

    Attributes:
        walks: Those that climb the score by levels. There are none on a small budget.
        cools: Instead they follow a likelihood's gradient, as its power rises.
        patience: The draws that they spend on a plateau; ``None`` for the usual number.
        moves: Their moves for each draw, which are ``varied`` once the usual ones were too few.
        starts: The chains of the walks that cool, with ``sweeps`` moves for each state.
        runs: The independent populations on each device, by levels and by cooling.
        lanes: The searches for modes that go side by side.
        batch: The draws of one step on each device, and ``batches`` their usual number.
        luck: For a random score, whose draws seldom fail, they may grow by this factor.
        spent: The evaluations of the attempts before this one.
    """

    method: str
    precision: str
    walks: int = 0
    patience: int | None = None
    moves: int | None = None
    varied: bool = False
    starts: int = 0
    sweeps: int = 0
    runs: tuple[int, int] = (1, 1)
    lanes: int = 0
    batch: int = 0
    batches: int = 0
    spent: int = 0
    cools: bool = False
    luck: int = 1

    @classmethod
    def of(
        cls, question: Question, model: Any, limits: Limits, options: Options, stored: Any = None
    ) -> "Plan":
        """The first plan. Whatever its limits are now, a resumed run keeps what was ``stored``."""
        cools = _cools(question, model, LARGEST if stored else limits.each, options)
        cools &= not stored or stored.get("cools", False)
        method = "importance" if cools else _method(question, model, limits, options, stored)
        stored = stored if stored and stored["method"] == method else {}
        wide = begins_wide(model, limits, method == "surrogate", stored.get("precision"))
        plan = cls(method, "float64" if wide else jnp.result_type(float).name)
        if cools:
            plan = plan._cooling(model.dimension, limits, options)
        elif method == "importance":
            plan = plan._sized(question, model, limits, options)
        # While only the walks by levels have begun, the later stages follow the present limits.
        kept = _OF_WALKS if stored.get("stages") == [""] else vars(plan).keys() - {"precision"}
        return replace(plan, **{n: stored[n] for n in kept if n in stored and not options.get(n)})

    @classmethod
    def for_aiming(cls, model: Model, budget: int) -> "Plan":
        """For a run that only fits a proposal, to a loss with no slope for walks by levels."""
        plan = cls("importance", jnp.result_type(float).name)
        limits = Limits(max_evaluations=max(budget, 4 * LEAST_FOR_WALKS), thrifty=True)
        plan = plan._sized(Question("mean"), model, limits, {})
        return replace(plan, walks=0, batches=plan.batches // 6)

    @property
    def useful_walks(self) -> int:
        """As many walks of a score with no noise would find a level as surely."""
        return self.walks // (_LUCK if self.luck > 1 else 1)

    @property
    def tolerated(self) -> float:
        """The relative error that is good enough, if none was asked for."""
        return _TOLERATED_COOLING if self.cools else _TOLERATED

    def grown(self, factor: int, explorer: int | None, inputs: int) -> "Plan":
        """With about so many times the effort for an explorer: 0 by levels, and 1 by cooling.

        Chains grow first, since they must forget their start. If no explorer reached the target,
        the walks wait longer on its plateau.
        """
        if self.cools and self.walks * factor * inputs <= 16 * _MOST_NUMBERS:
            return replace(self, walks=self.walks * factor)
        if explorer is None:
            return replace(self, patience=self.patience and min(self.patience * factor, 2**30))
        now = (self.sweeps if explorer else self.moves or 2) // 2
        most = max(_MOST_MOVES // max(now, 1), 1) if self.sweeps else 1
        runs = min(-(-factor // most), max(MOST_DETAILS // self.runs[explorer], 1))
        moves = min(factor // runs, most)
        room = max(16 * _MOST_NUMBERS // (self.walks * inputs + 1), 1)
        size = min(factor // moves // runs, room)
        more: dict[str, Any]
        if explorer:
            more = {"sweeps": self.sweeps * moves, "starts": self.starts * size}
        else:
            more = {"moves": self.moves and self.moves * moves, "walks": self.walks * size}
            more["varied"] = self.varied or moves > 1
        both = [count * (runs if k == explorer else 1) for k, count in enumerate(self.runs)]
        return replace(self, **more, runs=(both[0], both[1]))

    def _cooling(self, inputs: int, limits: Limits, options: Options) -> "Plan":
        """Only the draws grow. More chains would shrink their error bar, but not their lag."""
        walks = max(min(_STATES, _affordable(inputs, limits.each)), _FEWEST_STATES)
        batch = max(min(4 * walks, _MOST_NUMBERS // inputs), walks)
        batch *= limits.hardware.growth(8 * _STATES * inputs)
        if options.get("walks") is not None:
            walks = whole_number("walks", options["walks"], least=2)
        walks, batch = max(walks, _FEWEST_STATES * limits.devices), limits.share(batch) // 16 * 16
        return replace(self, cools=True, walks=walks, lanes=32, batch=batch, batches=_BATCHES // 2)

    def _sized(self, question: Question, model: Model, limits: Limits, options: Options) -> "Plan":
        """Sizes follow a budget in octaves, so that nearby budgets share their programs."""
        name, inputs, outside = question.name, model.dimension, is_external(model)
        each = limits.each
        budget = (5 << each.bit_length()) // 8
        rough = (limits.relative_error or 0) >= _ROUGH and name != "evidence"
        rough &= not is_random(model)
        usual = _WALKS // (4 if outside or rough else 1)
        growth = 1 if outside else limits.hardware.growth(4 * usual * inputs)
        size = min(usual, max(_MOST_NUMBERS // inputs, usual // 4)) * growth
        size = max(min(size, budget // _CALLS_A_WALK), 16 * limits.devices)
        walks, starts, sweeps = size // (1 + (name == "mean")), size // LENGTH, 2
        batch, batches = min(2 * size, max(_MOST_NUMBERS // inputs, size // 2) * growth), _BATCHES
        if growth > 1:
            # More walks would not lower the error, and an evidence has its own number of batches.
            batches *= limits.hardware.growth(4 * usual * inputs, call_work(model)) // growth
        # Only a part of the draws falls near each row's level.
        batches *= 1 + question.has_rows
        moves: int | None = 2
        # The rounds of cooling grow as the root of the number of normals.
        if not input_map(model).has_steps and each >= LEAST_FOR_WALKS:
            starts = max(starts >> (inputs // 8).bit_length() // 2, min(starts, 64))
        if name == "evidence":
            # A nested walk's cost grows as the square of the inputs, and the draws give accuracy.
            calls = _NESTED_CALLS * max(20 / inputs, 1) ** 2 * growth
            a_round = min(budget / 2 / _ROUNDS, calls / (_ROUNDS + 3 * inputs))
            # Fewer walks with more moves follow a posterior into its corners.
            moves = max(-(-inputs // 3), min(max(int(a_round / _SLICES / 256), 2), _MOST_MOVES))
            walks, starts, sweeps = int(a_round / _SLICES / moves), 0, 0
            moves = None if options.get("walks") else moves
            walks = min(walks, size // 4)
            batch = min(2 * usual * growth, max(budget // 32, 16))
            batches = _POSTERIOR_BATCHES
        if each < LEAST_FOR_WALKS:
            batch = budget // 13
            batches = 2 * LEAST_FOR_WALKS // max(batch - 16, 16)
            if name != "evidence":
                needs_walks = name != "probability" or question.has_rows
                walks, starts, sweeps = walks * needs_walks, size >> is_random(model), 0
        elif outside:
            batch, batches, starts, sweeps = batch // 2, batches // 3, starts // 2, sweeps // 2
        if options.get("walks") is not None or question.about_walks:
            walks = whole_number("walks", options.get("walks") or size, least=2)
        lanes = max(min(size, usual) // 128, 4)
        if name == "evidence":
            # A few waves of climbs must fit in the budget.
            lanes = min(budget // 2048, batch * batches // 1024, 1024)
        batch *= limits.growth_for_error(batch, inputs)
        return replace(
            self,
            walks=walks and max(walks, 2 if options.get("walks") else 16 * limits.devices),
            # A plateau is soon left to the walks that cool.
            patience=options.get("patience") or (None if name == "evidence" else 4 * walks),
            moves=options.get("moves") or moves,
            starts=starts,
            sweeps=sweeps,
            lanes=lanes,
            batch=max(limits.share(batch) // 16 * 16, 16),
            batches=batches,
            luck=(2 if outside else _LUCK) if is_random(model) else 1,
        )


def _affordable(inputs: int, budget: int) -> int:
    """The states that a budget can cool, as a power of two."""
    return 2 ** int(budget / _CALLS_A_STATE / inputs**0.5).bit_length() // 2


def _cools(question: Question, model: Any, budget: int, options: Options) -> bool:
    """Where nested walks could go, they keep a small budget, which their draws use better."""
    if question.name != "evidence" or question.method not in (None, "auto", "importance"):
        return False
    if question.by_levels or question.about_walks or sets_the_moves(options):
        return False
    if not isinstance(model, Model) or model.dimension <= MANY_INPUTS:
        return False
    is_paid = _affordable(model.dimension, budget) >= _FEWEST_STATES
    is_paid |= model.dimension > MOST_POSTERIOR_INPUTS
    return is_paid and not input_map(model).has_steps and has_gradients(model, 2)


def _method(question: Question, model: Any, limits: Limits, options: Options, stored: Any) -> str:
    """Check the method that was asked for, or pick one."""
    asked, name, budget = question.method, question.name, limits.max_evaluations
    has_surrogate = name in ("probability", "quantile")
    if asked not in (None, "auto", "splitting", "importance", *["surrogate"] * has_surrogate):
        raise ValueError(
            "method must be 'auto', 'splitting' or 'importance', or for a probability or a "
            f"quantile 'surrogate'; got {asked!r}."
        )
    most = MOST_POSTERIOR_INPUTS if name == "evidence" else _MOST_INPUTS
    fits = isinstance(model, Model) and model.dimension <= most
    if asked == "importance" and not fits:
        raise ValueError(
            f"method='importance' needs a Model with at most {most} random inputs"
            f"{', or a likelihood that JAX can differentiate' * (name == 'evidence')}; "
            f"got {model!r}. Use method='splitting'."
        )
    obstacles = {
        "a Model": not isinstance(model, Model),
        f"max_evaluations of at least {LEAST_FOR_SURROGATE}": not LEAST_FOR_SURROGATE
        <= budget
        < LARGEST,
        "a call outside jit, vmap and grad": question.is_transformed,
        "one replica on one device": limits.replicas > 1 or limits.mesh is not None,
        "a call without levels=": question.about_walks,
    }
    lacking = [need for need, lacks in obstacles.items() if lacks]
    if asked == "surrogate" and lacking:
        raise ValueError(f"method='surrogate' needs {lacking[0]}.")
    if asked not in (None, "auto"):
        return asked
    sets_walks = sets_the_moves(options) or question.about_walks
    if not fits or (asked is None and sets_walks):
        return "splitting"
    if stored:
        if stored["method"] == "surrogate" and budget < LEAST_FOR_SURROGATE:
            raise ValueError(
                "The checkpoint is of a surrogate, which needs max_evaluations of at least "
                f"{LEAST_FOR_SURROGATE}; got {budget}."
            )
        return stored["method"]
    walks: Any = options.get("walks")
    if has_surrogate and not (lacking or sets_walks or walks or input_map(model).has_steps):
        few_calls = budget < (LEAST_FOR_WALKS if is_external(model) else _MOST_IN_JAX)
        # A random score's failures may need luck, which a surrogate does not look for.
        few_calls &= budget < ENOUGH_WITHOUT or not is_random(model)
        if few_calls and model.dimension <= _MOST_SURROGATE_INPUTS:
            return "surrogate"
    least = LEAST_FOR_WALKS if name == "mean" else _LEAST_BUDGET * limits.devices
    tiny = isinstance(walks, int | float) and walks < _LEAST_WALKS
    return "splitting" if tiny or budget < least * limits.replicas else "importance"
