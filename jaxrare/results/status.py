"""Why a run can or cannot be trusted, and the errors that end one."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The verdict on a run: an integer on the device, with a ``message`` on the host.

    A larger code is a graver fault. A run with several faults reports the gravest.
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> "Status":
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member

    def __str__(self) -> str:
        return self.name.lower()

    def advice(self, question: str) -> str:
        """The message, with the remedies that one question accepts."""
        text = _FOR_ONE_QUESTION.get((question, self.name), self.message)
        return text.replace("a larger population", f"more {_POPULATIONS.get(question, 'walks')}")

    OK = 0, "The run can be trusted."
    FEW_ANCESTORS = (
        10,
        "The population descends from too few ancestors for a sound error bar. "
        "Use a larger population.",
    )
    TAIL_JUMP = (
        20,
        "A few walks found a faster way up and took over, so a failure mode was nearly missed "
        "and others may have been. Use more walks, or estimate each mode by itself.",
    )
    UNEVEN_WEIGHTS = (
        25,
        "A few draws carry much of the weight, so the proposal may miss part of what it should "
        "cover. Raise max_evaluations, or use method='splitting'.",
    )
    METHODS_DISAGREE = (
        26,
        "The walks and the independent draws disagree, so one of them has missed a mode. "
        "Use more walks, or estimate each mode by itself.",
    )
    SEARCH_INCOMPLETE = (
        27,
        "The search for modes did not settle within the budget, so one may have been missed. "
        "Raise max_evaluations, which also makes room for walks.",
    )
    STALLED = (
        30,
        "The chains stopped moving. Use more moves for each draw, or more walks.",
    )
    COARSE_INPUT = (
        32,
        "The event lies where an input's law has so little mass, as in a deep valley, that the "
        "rounding of the input decides the answer. Enable float64 before making the model.",
    )
    COARSE_SCORE = (
        33,
        "Much of the probability lies within rounding of the threshold, so the score's precision "
        "decides the answer. Subtract the threshold before the digits are lost, compare "
        "integers, or enable float64.",
    )
    COARSE_LIKELIHOOD = (
        34,
        "The log-likelihood is so large that rounding has taken its digits. Subtract a constant "
        "from each of its terms before they are summed, or enable float64.",
    )
    NOISY_SCORE = (
        35,
        "The same inputs gave other scores, and that noise is more than the error allows for. Add "
        "the input jaxrare.Seed(), draw the score's random numbers from it, and allow 10,000 calls "
        "or more.",
    )
    FLAT_SCORE = (
        36,
        "Every draw had the same score. The value is right if the score is constant, but a rare "
        "peak would have been missed. Remove any floor on the score, or raise patience.",
    )
    STARTS_IN_TARGET = (
        40,
        "The paths start in the target, and count as hits without a step. Give an at_least above "
        "the start. For a fall, such as an extinction, negate the coordinate and at_least.",
    )
    FEW_ORIGINS = (
        50,
        "The error is larger than the cycle rate and the splitting explain, so too few distinct "
        "cycle origins were seen. Raise burn_in, which also lengthens the batches.",
    )
    ORIGIN_DEPENDENCE = (
        60,
        "The highest cycles start from unusual origins, so the coordinate misses part of what "
        "leads to the event and the error bar may be too small. Use a coordinate that takes "
        "the rest of the state into account, or compare many replicas.",
    )
    POOR_COORDINATE = (
        62,
        "The variance is far larger than the levels explain, so states with the same coordinate "
        "have very different chances, and the best of them may never have been seen. More replicas "
        "do not cure that. Let a pilot learn the coordinate (learn=True, outside jit), or give "
        "one that takes the whole state into account.",
    )
    UNEVEN_PATHS = (
        64,
        "A few paths carry the estimate, or the pilot knows of others that were never drawn, so "
        "the error bar may be too small. Compare with splitting (learn=False).",
    )
    OTHER_WELL = (
        66,
        "Paths that were pushed away settled in another well, whose share of the time could not be "
        "found. The answer may hold only for the well of the start. Ask for the mean times between "
        "the wells, with a coordinate that leads from one to the other.",
    )
    RARE_START = (
        68,
        "Part of the answer comes from first states that are too rare, or of too many kinds, to be "
        "weighed. Ask about each kind of start by itself, and add up the answers.",
    )
    INFINITE_VARIANCE = (
        70,
        "The tail is so heavy that the estimator's variance looks infinite. "
        "Use more walks or a slower truncation.",
    )
    INFINITE_MEAN = (
        80,
        "The mean looks infinite, or the score overflows. Ask for a quantile, or pass the "
        "logarithm of the score to evidence().",
    )
    ACCURACY_NOT_REACHED = (
        90,
        "The requested relative_error was not reached within the limits on replicas and draws. "
        "Ask for less, or use a larger population.",
    )
    EXTINCT = (
        100,
        "No walk or particle survived a level. Use a larger population.",
    )
    RARE_STEP = (
        101,
        "A single step is too rare to split. If it is an event with a known rate, write the model "
        "as a JumpProcess and ask outside jit. If it is a heavy-tailed jump, make the jumps the "
        "inputs of a Model. Otherwise check that the coordinate can rise, and in small steps.",
    )
    STARTS_AT_RETURN = (
        105,
        "Every path starts where paths fail, at or below 0 or before, and so ends without a step. "
        "Give at_least with a horizon, or with a before that lies below the start.",
    )
    NOT_REACHED = (
        110,
        "No draw rose above a plateau of the score, so the event may be impossible; only a "
        "bound is known. Use a score that keeps rising towards the event, or raise patience.",
    )
    DRAW_FAILED = (
        115,
        "An exact sampler found no state at a level, so the event may be impossible; only a "
        "bound is known. Raise max_trials, or use an MCMC sampler.",
    )
    PILOT_DIED = (
        112,
        "No path of the pilot reached the threshold, so the event may be impossible. "
        "Check the threshold, or use a coordinate that rises towards it in smaller jumps. If a "
        "single step is too rare to split, use JumpProcess, or Model for a heavy-tailed jump.",
    )
    TOO_DEEP = (
        120,
        "The run reached max_depth before its goal; only a bound is known. "
        "Check the threshold, or raise max_depth.",
    )
    TOO_MANY_LEVELS = (
        125,
        "The paths had not reached the target after max_levels levels; only a bound is known. "
        "Check that the coordinate can reach 1, or raise max_levels.",
    )
    BUFFER_FULL = (
        130,
        "A fixed-size buffer filled up before the run ended. Raise its capacity.",
    )
    PATH_CUT_OFF = (
        140,
        "A path had not ended after max_steps steps. Check that paths end, or raise max_steps.",
    )
    NOT_STATIONARY = (
        145,
        "Independent copies of the chain still disagreed after max_steps steps, so it may have "
        "no steady state. If it only mixes slowly, raise max_steps or give burn_in.",
    )
    NO_RETURN = (
        150,
        "The coordinate hardly ever came back down through a level below the threshold. Check "
        "that the chain is stable and not always in the event; else set recurrency_level or "
        "raise max_steps.",
    )
    EVALUATION_LIMIT = (
        160,
        "The run stopped at max_evaluations, with what was known by then. Raise it to finish.",
    )
    TIME_LIMIT = (
        170,
        "The run stopped at max_seconds, with what was known by then. Raise it to finish.",
    )
    NAN_SCORE = (
        200,
        "The model returned NaN. Run outside jit to see the input that caused it.",
    )


# The argument that enlarges a question's population, where that is not ``walks``.
_POPULATIONS: dict[str, str] = {
    "hitting_probability": "paths",
    "mean_hitting_time": "replicas",
    "path_expectation": "particles",
    "steady_state_probability": "replicas",
}
_FOR_ONE_QUESTION: dict[tuple[str, str], str] = {
    ("count", "TAIL_JUMP"): (
        "A few walks found a faster way up and took over, so a cluster of solutions was nearly "
        "missed and others may have been. Use more walks."
    ),
    ("count", "NOT_REACHED"): (
        "No solution was found, so there may be none; only a bound is known. Raise patience."
    ),
    ("count", "TOO_DEEP"): (
        "The run reached max_depth before a solution; only a bound is known. Raise max_depth."
    ),
    ("mean_hitting_time", "INFINITE_MEAN"): (
        "The process can enter states from which it never reaches the target, so the mean time is "
        "infinite. Ask for a hitting_probability within a horizon."
    ),
    **dict.fromkeys(
        [
            (question, "TOO_DEEP")
            for question in ("hitting_probability", "mean_hitting_time", "steady_state_probability")
        ],
        "The answer, or the time spent in a well of the process, is beyond float64. Ask about "
        "a smaller system, and extrapolate the log of the answer in its size.",
    ),
    ("path_expectation", "PILOT_DIED"): "The observable is 0 in every state that can be reached.",
    ("evidence", "STALLED"): (
        "The chains stopped moving. Use more moves for each draw, or another sampler."
    ),
    ("evidence", "INFINITE_MEAN"): (
        "The evidence looks infinite, or the log-likelihood overflows. Check that it is bounded."
    ),
}


class UntrustedWarning(UserWarning):
    """Issued with every estimate whose status is not ``ok``."""


class NanScoreError(ValueError):
    """The model returned NaN. ``input`` holds the offending input, in the user's variables."""

    def __init__(self, message: str, input: Any = None) -> None:
        super().__init__(message)
        self.input = input


class StorageError(ValueError):
    """A saved estimate or checkpoint is damaged, or belongs to another run."""
