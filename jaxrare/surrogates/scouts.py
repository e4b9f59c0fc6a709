"""Far points that look for failure modes, and whether those that failed belong to known ones."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

# In this many inputs, the scouts leave no direction out and a process can fill the gaps.
_FEW_INPUTS = 3
# A failed scout belongs to a mode if it has come this share of the way to its centre.
_NEAR = 0.7
# A corner is the best of so many, as judged on at most so many triples of inputs.
_TRIES, _MOST_TRIPLES = 64, 512


def directions(random: np.random.Generator, inputs: int, number: int) -> np.ndarray:
    """Unit vectors that are spread evenly."""
    cube = stats.qmc.Sobol(inputs, rng=random).random_base2(number.bit_length())[:number]
    normals = special.ndtri(cube.clip(1e-9, 1 - 1e-9))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class Scouts:
    """Waves of far points, each of which tries corners that the earlier ones left out."""

    def __init__(self, random: np.random.Generator, inputs: int) -> None:
        self._random, self._inputs = random, inputs
        self._triples = np.array(list(itertools.combinations(range(inputs), 3)), int).reshape(-1, 3)
        self._triples = self._triples[:: len(self._triples) // _MOST_TRIPLES + 1]
        self._visits = np.zeros((len(self._triples), 8))

    def wave(self, number: int, index: float) -> np.ndarray:
        """Standard normals of which a half-space at the distance ``index`` holds a tenth.

        In many inputs, random directions miss the modes that models commonly have. So a third of
        the points are corners, for a mode that needs three large inputs. In another third, each
        input is by itself far enough out, once on either side.
        """
        random, inputs = self._random, self._inputs
        radius = max(index + 1.5, index * inputs**0.5 / 1.3)
        radii = radius * random.uniform(0.85, 1.15, (number, 1))
        points = directions(random, inputs, number)
        if inputs <= _FEW_INPUTS:
            return radii * points
        third = number // 3
        for place in range(third):
            points[place] = self._corner() / inputs**0.5
        points *= radii
        if groups := min(third // 2, inputs):
            members = random.permutation(inputs) % groups == np.arange(groups)[:, None]
            far = (index + 1.5) * members * random.choice([-1, 1], inputs)
            points[-2 * groups :] = np.vstack([far, -far])
        # A symmetric score would tie on such regular points, and be taken for a stepped one.
        return points + random.normal(0, 0.2, points.shape)

    def _corner(self) -> np.ndarray:
        """Signs that give most triples of inputs a new pattern, as in a greedy covering array."""
        signs = self._random.integers(2, size=(_TRIES, self._inputs))
        patterns, rows = (
            signs[:, self._triples] @ (2 ** np.arange(3)),
            np.arange(len(self._triples)),
        )
        best = np.exp(-2 * self._visits)[rows, patterns].sum(1).argmax()
        self._visits[rows, patterns[best]] += 1
        return 2 * signs[best] - 1


def any_apart(failed: Sequence[np.ndarray], states: Any, weights: Any) -> bool:
    """Whether some point is on the way to no mode of an event, which weighted samples stand for.

    Calls are too sparse to show how near such a point's own mode comes, and a process takes that
    mode for a bump around it.
    """
    if not len(failed):
        return False
    states, weights = np.asarray(states), np.asarray(weights)
    states, weights = states[weights > 0], weights[weights > 0]
    if not len(states) or states.shape[1] <= _FEW_INPUTS:
        return False
    for point in failed:
        # Mean shift leads to the centre of the mode that lies most in the point's direction.
        centre = states[np.argmax(states @ point)]
        for _ in range(8):
            near = states @ centre >= centre @ centre / 2
            centre = np.average(states[near], 0, weights[near])
        if point @ centre < _NEAR * centre @ centre:
            return True
    return False
