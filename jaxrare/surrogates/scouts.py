"""Far points that look for failure modes, and whether those that failed belong to known ones."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

# In this many inputs, the scouts leave no direction out and a process can fill the gaps.
_FEW_INPUTS = 3
# A failed scout belongs to a mode if it has come this share of the way to its centre.
_NEAR = 0.7


def directions(random: np.random.Generator, inputs: int, number: int) -> np.ndarray:
    """Unit vectors that are spread evenly."""
    cube = stats.qmc.Sobol(inputs, rng=random).random_base2(number.bit_length())[:number]
    normals = special.ndtri(cube.clip(1e-9, 1 - 1e-9))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def far_points(random: np.random.Generator, inputs: int, number: int, index: float) -> np.ndarray:
    """Standard normals of which a half-space at the distance ``index`` holds a tenth.

    In many inputs, random directions miss the modes that models commonly have. So a third of the
    points are corners, an eighth of which lie in a mode that needs three large inputs. In another
    third, each input is by itself far enough out, once on either side.
    """
    radii = max(index + 1.5, index * inputs**0.5 / 1.3) * random.uniform(0.85, 1.15, (number, 1))
    points = directions(random, inputs, number)
    if inputs <= _FEW_INPUTS:
        return radii * points
    third = number // 3
    points[:third] = np.sign(points[:third]) / inputs**0.5
    points *= radii
    if groups := min(third // 2, inputs):
        members = random.permutation(inputs) % groups == np.arange(groups)[:, None]
        far = (index + 1.5) * members * random.choice([-1, 1], inputs)
        points[-2 * groups :] = np.vstack([far, -far])
    # A symmetric score would tie on such regular points, and be taken for a stepped one.
    return points + random.normal(0, 0.2, points.shape)


def any_apart(failed: Sequence[np.ndarray], states: np.ndarray, weights: np.ndarray) -> bool:
    """Whether some point is on the way to no mode of an event, which weighted samples stand for.

    Calls are too sparse to show how near such a point's own mode comes, and a process takes that
    mode for a bump around it.
    """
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
