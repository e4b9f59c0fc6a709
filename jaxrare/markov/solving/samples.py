"""Paths of a solved process, drawn from its law given a hit."""

from typing import Any

import numpy as np

from jaxrare.markov.solving.elimination import Elimination
from jaxrare.markov.solving.equations import Solution
from jaxrare.markov.solving.states import Kind, States, System
from jaxrare.markov.solving.ticks import Ticks

# Paths of more jumps are seen only at some ticks, since a path in a well may make 1e20.
_MOST_JUMPS, _TICKS = 2**12, 64
# A path's length has an exponential tail, so none outlasts this many times the longest mean.
_PATIENCE = 256

# The number of each state of a path, and the time at which it was reached.
Path = tuple[np.ndarray, np.ndarray]


def sample_paths(
    random: np.random.Generator, states: States, solution: Solution, samples: int, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the states and the times, as ``[sample, point]``, evenly spaced."""
    arrived = states.start_law * (states.seen["kind"] == Kind.HIT)
    at_once = random.binomial(samples, min(arrived.sum() / solution.value, 1))
    paths = [(_pick(random, arrived[None]), np.zeros(1)) for _ in range(at_once)]
    if at_once < samples and solution.ticks is not None:
        paths += _backwards(random, states, solution.ticks, samples - at_once)
    elif at_once < samples:
        paths += _forwards(random, states, solution, samples - at_once)
    kept = []
    for numbers, times in paths:
        moved = np.append(True, numbers[1:] != numbers[:-1])
        jumps = moved.sum() - 1
        picks = np.minimum(np.arange(points) * -(-jumps // (points - 1)), jumps)
        kept.append((numbers[moved][picks], times[moved][picks]))
    numbers, times = map(np.stack, zip(*kept, strict=True))
    return numbers, times


def _forwards(
    random: np.random.Generator, states: States, solution: Solution, samples: int
) -> list[Path]:
    """Doob's transform: a path moves to a state in proportion to the rate times the committor."""
    assert solution.values is not None
    committor, places = 1.0 * (states.seen["kind"] == Kind.HIT), np.full(len(states.seen), -1)
    committor[states.solved], places[states.solved] = solution.values, np.arange(states.size)
    stays, totals = solution.times * solution.values / solution.value, states.rates.sum(1)
    chances = states.start_law[states.solved] * solution.values
    firsts = random.choice(states.size, samples, p=chances / chances.sum())
    if stays @ totals > _MOST_JUMPS:
        return _by_ticks(random, states, solution.values, _TICKS / stays.sum(), firsts)
    flows = states.rates * committor[states.ends]
    history = [states.solved[firsts]]
    for _ in range(_PATIENCE * _MOST_JUMPS):
        if (rows := places[history[-1]]).max() < 0:
            break
        history.append(
            np.where(rows < 0, history[-1], states.ends[rows, _pick(random, flows[rows])])
        )
    numbers = np.stack(history, 1)
    waits = random.exponential(1 / totals[places[numbers]])
    return [*zip(numbers, np.pad(waits.cumsum(1), ((0, 0), (1, 0)))[:, :-1], strict=True)]


def _by_ticks(
    random: np.random.Generator, states: States, committor: np.ndarray, speed: float, firsts: Any
) -> list[Path]:
    """The same, seen at the ticks of a Poisson clock, each of which is given its mean length."""
    system: System = states.system(states.rates)
    factors, paths = Elimination(system.moves, system.exits + speed), []
    for first in firsts:
        rows = [int(first)]
        for _ in range(_PATIENCE * _TICKS):
            times = factors.times(1.0 * (np.arange(states.size) == rows[-1]))
            ways = np.append(times * committor * speed, times * system.hits)
            arrived, row = divmod(int(_pick(random, ways[None])[0]), states.size)
            rows.append(row)
            if arrived:
                break
        numbers = np.append(states.solved[rows], _hit(random, states, rows[-1]))
        paths.append((numbers, np.minimum(np.arange(len(numbers)), len(rows) - 1) / speed))
    return paths


def _backwards(
    random: np.random.Generator, states: States, ticks: Ticks, samples: int
) -> list[Path]:
    """From the tick of the hit, each earlier state is drawn by its law times the move's chance."""
    lasts = _pick(random, np.tile(ticks.arrivals, (samples, 1)))
    rows, endings = np.zeros((lasts.max() + 2, samples), int), set(lasts.tolist())
    for tick, law in ticks.backwards(lasts.max()):
        if len(going := np.flatnonzero(lasts > tick)):
            sources, chances = ticks.sources(rows[tick + 1, going])
            rows[tick, going] = sources[
                np.arange(len(going)), _pick(random, chances * law[sources])
            ]
        for sample in np.flatnonzero(lasts == tick) if tick in endings else ():
            rows[tick, sample] = _pick(random, (law * ticks.system.hits)[None])[0]
    paths, (sources, chances) = [], ticks.origins(rows[0])
    firsts = sources[np.arange(samples), _pick(random, chances * ticks.system.starts[sources])]
    for own, first, last in zip(rows.T, firsts, lasts, strict=True):
        numbers = states.solved[[first, *own[: last + 1]]], _hit(random, states, own[last])
        paths.append((np.concatenate(numbers), np.append(0, ticks.clock(random, last + 1))))
    return paths


def _hit(random: np.random.Generator, states: States, row: int) -> np.ndarray:
    """A state of the target that follows a solved one."""
    ends = states.ends[row]
    return ends[_pick(random, (states.rates[row] * (states.seen["kind"][ends] == Kind.HIT))[None])]


def _pick(random: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """A column of each row, by its weight."""
    totals = weights.cumsum(1)
    return (totals >= (1 - random.random((len(totals), 1))) * totals[:, -1:]).argmax(1)
