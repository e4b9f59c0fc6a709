"""A one-way layout with random effects: its data, and its evidence by quadrature."""

import math
from typing import Any

import numpy as np
from scipy import stats


def grid(*ranges: tuple[float, float], size: int = 400) -> tuple[Any, float]:
    """Midpoints along each range, as a sparse mesh, and the log of a cell's volume."""
    axes = [low + (np.arange(size) + 0.5) * (high - low) / size for low, high in ranges]
    return np.meshgrid(*axes, sparse=True), sum(math.log(np.diff(axis)[0]) for axis in axes)


def group_data(number: int, each: int = 5) -> np.ndarray:
    """Rows with a column for each group."""
    random = np.random.default_rng(1)
    return 1 + random.normal(size=number) + random.normal(size=(each, number))


def group_masses(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two spreads on a grid, and the log of the evidence in each cell."""
    (between, within), cell = grid((0, 3), (0, 3), size=1200)
    (each, number), means = rows.shape, rows.mean(0)
    spread = between**2 + within**2 / each
    common = spread + 25 * number
    logs = -(rows.size - number) * np.log(within) - np.sum((rows - means) ** 2) / within**2 / 2
    logs = logs - (number - 1) * np.log(spread) / 2 - number * means.var() / spread / 2
    logs -= (np.log(common) + number * means.mean() ** 2 / common) / 2
    logs -= (rows.size * math.log(math.tau) + number * math.log(each)) / 2
    logs += stats.halfnorm.logpdf(between, scale=2) + stats.halfnorm.logpdf(within, scale=2)
    return between, within, logs + cell
