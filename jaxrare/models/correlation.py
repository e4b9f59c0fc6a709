"""The Gaussian copula, from the correlation of its normals or of the variables themselves.

For functions of two standard normals with correlation ``r``, Mehler's formula gives their own
correlation as ``sum(a[k] * b[k] * r**k)``, where ``a`` and ``b`` are their Hermite coefficients.
It rises with ``r``, so each pair has one root. This is the Nataf model (Liu and Der Kiureghian,
"Multivariate distribution models with prescribed marginals and covariances").
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats
from scipy.optimize import elementwise

from jaxrare.models.marginals import Joint, Marginal, Spline, Steps

_GRID = (np.arange(-14 * 1024, 14 * 1024) + 0.5) / 1024
_WEIGHTS = stats.norm.pdf(_GRID) / stats.norm.pdf(_GRID).sum()
_MOST_TERMS = 1000
# A singular matrix has its symmetric root as a factor, if that gives back each entry this closely.
_SINGULAR, _ROUNDING = 1e-12, 2e-6
# A named entry of the inputs, with the index of its first normal.
Placed = tuple[str, Marginal, int]


def cholesky(matrices: dict[str, Any], entries: list[Placed], size: int) -> Any:
    """The factor of the normals' correlation, from the one matrix that the user gave, if any."""
    given = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    if not given:
        return None
    if len(given) > 1:
        raise ValueError(f"Give only one of {' and '.join(f'{name}=' for name in given)}.")
    ((kind, matrix),) = given.items()
    matrix = _checked(kind, np.asarray(matrix, float), size)
    linked = (matrix != 0).sum(1) > 1
    for name, entry, start in entries:
        if isinstance(entry, Joint) and linked[start : start + entry.shape[0]].any():
            raise ValueError(
                f"{name} has its own covariance, so its rows of {kind} must be those of the "
                "identity. To correlate it with other inputs, give it as stats.norm(means, sds)."
            )
    if kind != "correlation":
        matrix = _of_normals(matrix, kind, entries, linked)
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] > _SINGULAR:
        return np.linalg.cholesky(matrix)
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    if abs(root @ root - matrix).max() > _ROUNDING:
        which = "it" if kind == "correlation" else "the correlation of the normals that it needs"
        raise ValueError(
            f"{kind} is not a usable correlation matrix: {which} is not positive definite, even up "
            f"to rounding (its least eigenvalue is {variances[0]:.3g}). No variables have all of "
            "these correlations at once. Give more digits, or shrink the entries off the diagonal "
            f"by {variances[0] / (variances[0] - 1):.2%} or more."
        )
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _checked(kind: str, matrix: np.ndarray, size: int) -> np.ndarray:
    if matrix.shape != (size, size):
        fault = (
            f"it must have shape {(size, size)}, a row for each random input, not {matrix.shape}"
        )
    elif not np.isfinite(matrix).all():
        fault = "it has entries that are not finite"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        fault = "it is not symmetric"
    elif not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        fault = "its diagonal is not all ones (divide a covariance by the standard deviations)"
    else:
        return matrix
    raise ValueError(f"{kind} is not a usable correlation matrix: {fault}.")


def _of_normals(matrix: np.ndarray, kind: str, entries: list[Placed], linked: np.ndarray) -> Any:
    names = [f"inputs[{index}]" for index in range(len(matrix))]
    which, seen = np.zeros(len(matrix), int), dict[Any, int]()
    profiles = [_standardised("a normal", _GRID, kind)]
    for row, name, entry, index in _elements(entries):
        names[row] = name
        # All continuous laws have the same ranks.
        if linked[row] and isinstance(entry, Steps if kind == "spearman" else Steps | Spline):
            law = id(entry), int(np.asarray(entry.rows)[index])  # type: ignore[attr-defined]
            if law not in seen:
                seen[law] = len(profiles)
                profiles.append(_standardised(name, _profile(entry, index), kind))
            which[row] = seen[law]
    table, (first, second) = np.stack(profiles), np.nonzero(np.triu(matrix, 1))
    pairs, wanted = (which[first], which[second]), matrix[first, second]
    # The extremes are those of variables that move against each other, and together.
    low, high = ((table * _WEIGHTS @ other.T)[pairs] for other in (table[:, ::-1], table))
    for pair in np.flatnonzero((wanted <= low) | (wanted >= high))[:1]:
        raise ValueError(
            f"{kind} asks for {wanted[pair]:g} between {names[first[pair]]} and "
            f"{names[second[pair]]}, but their laws allow only values between {low[pair]:.4g} "
            f"and {high[pair]:.4g}."
        )
    series = _hermite(table)

    def excess(r: np.ndarray, a: Any, b: Any, low: Any, high: Any, wanted: Any) -> np.ndarray:
        total, at_ends = np.zeros(r.shape), np.stack([low, high])
        for order, terms in enumerate(series, 1):
            term = terms[a.astype(int)] * terms[b.astype(int)]
            total += term * r**order
            at_ends -= [term * (-1) ** order, term]
        # What the series leaves out shows only near the ends, where it is known.
        return total + np.where(r < 0, *at_ends) * abs(r) ** (2 * len(series)) - wanted

    result = np.eye(len(matrix))
    if len(wanted):
        roots = elementwise.find_root(excess, (-1.0, 1.0), args=(*pairs, low, high, wanted)).x
        result[first, second] = result[second, first] = roots
    return result


def _elements(entries: list[Placed]) -> Iterator[tuple[int, str, Marginal, tuple[int, ...]]]:
    for name, entry, start in entries:
        for row, index in enumerate(np.ndindex(entry.shape), start):
            yield row, name + (str(list(index)) if index else ""), entry, index


def _profile(entry: Any, index: tuple[int, ...]) -> np.ndarray:
    """One element's values on the grid, without its loc and scale."""
    with jax.ensure_compile_time_eval():
        plain = {"rows": entry.rows[index], "loc": 0, "shape": _GRID.shape}
        if isinstance(entry, Spline):
            median = (entry.median[index] - entry.loc[index]) / entry.scale[index]
            plain |= {"median": median, "scale": 1}
        return np.asarray(_apply(dataclasses.replace(entry, **plain), jnp.asarray(_GRID)), float)


@jax.jit
def _apply(entry: Marginal, normals: Array) -> Array:
    return entry(normals)


def _standardised(name: str, values: np.ndarray, kind: str) -> np.ndarray:
    """The values, or for Spearman their mid-ranks, with mean 0 and variance 1."""
    if kind == "spearman":
        _, tie = np.unique(values, return_inverse=True)
        masses = np.bincount(tie, _WEIGHTS)
        values = (masses.cumsum() - masses / 2)[tie]
    known = np.isfinite(values)
    values = np.where(known, values - _WEIGHTS[known] @ values[known], 0)
    squares = _WEIGHTS * values**2
    outermost = (_GRID[known][0] + 1 > _GRID) | (_GRID[known][-1] - 1 < _GRID)
    if not squares.sum() > 0 or np.ptp(values[known]) == 0:
        raise ValueError(f"{name} is constant, so it has no correlation. Put zeros in its row.")
    if kind == "pearson" and squares[outermost].sum() > 1e-4 * squares.sum():
        raise ValueError(
            f"The variance of {name} is infinite, or lies too far out in its tail, for a Pearson "
            "correlation to mean anything. Give spearman=."
        )
    return values / np.sqrt(squares.sum())


def _hermite(profiles: np.ndarray) -> list[np.ndarray]:
    """Each profile's coefficients on the orthonormal Hermite polynomials of order 1, 2, ..."""
    weighted, series, left = profiles * _WEIGHTS, [], np.ones(len(profiles))
    before, polynomial = np.ones(len(_GRID)), _GRID
    for order in range(1, _MOST_TERMS + 1):
        series.append(weighted @ polynomial)
        left -= series[-1] ** 2
        if left.max() < 1e-7:
            break
        before, polynomial = (
            polynomial,
            (_GRID * polynomial - order**0.5 * before) / (order + 1) ** 0.5,
        )
    return series
