"""The distributions that people have, read as plain float64 functions on the host."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

Function = Callable[[np.ndarray], np.ndarray]
# SciPy's families that have their own ppf, and yet sum or integrate for each value of the cdf.
_INTEGRATE_FOR_TAILS = ("skewnorm", "ksone", "kstwo")


class UnfitLawError(ValueError):
    """A law cannot be tabulated. The message is the reason, and its catcher names the input."""


@dataclasses.dataclass(frozen=True)
class Law:
    """One univariate law. A function that the source could only guess at is ``None``.

    Attributes:
        log_density: For a discrete law, the log of the mass at a value.
        centre: A point that is not far into a tail.
        smooth: A library's own family. It has no gaps or islands, so a density that drops to zero
            has broken down.
        dear_tails: Integrating the density is likely to be quicker than calling ``cdf``.
        values: The values of a discrete law that lists them.
        slack: How far from 1 the total mass may be, through rounded parameters.
    """

    cdf: Function | None
    sf: Function | None
    log_density: Function | None
    bottom: float
    top: float
    centre: float
    discrete: bool = False
    smooth: bool = False
    dear_tails: bool = False
    values: np.ndarray | None = None
    slack: float = 0.0


@dataclasses.dataclass(frozen=True)
class Family:
    """An array of variables ``loc + scale * X``, with ``X`` from ``laws[rows]``.

    Without laws, ``X`` is standard normal.
    """

    laws: list[Law]
    rows: np.ndarray
    loc: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def normal(cls, loc: Any, scale: Any) -> "Family":
        """Normal variables."""
        return cls([], np.zeros(np.broadcast(loc, scale).shape, int), loc, scale)

    @classmethod
    def each(cls, shape: tuple[int, ...], law: Callable[[int], Law]) -> "Family":
        """A law for each flat index."""
        size = math.prod(shape)
        return cls([law(index) for index in range(size)], np.arange(size).reshape(shape))


def from_scipy(leaf: Any) -> Family | None:
    """A univariate distribution of SciPy, of any generation, or ``None`` if it is not one."""
    if isinstance(leaf, stats.rv_continuous | stats.rv_discrete):
        if leaf.shapes:
            raise UnfitLawError(f"it lacks its parameters. Pass {leaf.name}({leaf.shapes})")
        leaf = leaf()
    if isinstance(getattr(leaf, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return _frozen(leaf)
    if isinstance(leaf, stats.gaussian_kde):
        return Family.each((), lambda _: _kernel_density(leaf))
    if hasattr(getattr(leaf, "cdf", None), "quantiles"):
        return Family.each((), lambda _: _empirical(leaf.cdf))
    if not isinstance(leaf, type) and all(hasattr(leaf, n) for n in ("ccdf", "icdf", "support")):
        return _random_variable(leaf)
    return None


def column(function: Function, shape: tuple[int, ...], index: int) -> Function:
    """One element of a function that evaluates a whole array of laws at once."""
    return lambda x: np.reshape(function(x.reshape(-1, *[1] * len(shape))), (len(x), -1))[:, index]


def _frozen(frozen: Any) -> Family:
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    # The one family whose parameter is a vector.
    vector = family.name == "poisson_binom"
    shapes = np.moveaxis(given["p"], -1, 0) if vector else [given[name] for name in names[:-2]]
    *shapes, loc, scale = np.broadcast_arrays(*shapes, given["loc"], given["scale"])
    if np.isnan(frozen.support()).any() or not np.isfinite([loc, scale]).all():
        raise UnfitLawError(f"it has parameters that {family.name} does not allow: {given}")
    if isinstance(family, type(stats.norm)):
        return Family.normal(loc, scale)
    columns = np.stack([*shapes, np.zeros(loc.shape)], -1).reshape(loc.size, -1)
    distinct, rows = np.unique(columns, axis=0, return_inverse=True)
    laws = [_standard(family, [row[:-1]] if vector else row[:-1]) for row in distinct]
    return Family(laws, rows.reshape(loc.shape), loc, scale)


def _standard(family: Any, shapes: Any) -> Law:
    """A law of the older interface, whose subclasses define some methods and inherit guesses."""
    discrete, values = isinstance(family, stats.rv_discrete), getattr(family, "xk", None)
    base = stats.rv_discrete if discrete else stats.rv_continuous

    def defines(*names: str) -> bool:
        return any(getattr(type(family), name) is not getattr(base, name) for name in names)

    def method(name: str) -> Function:
        return lambda x: getattr(family, name)(x, *shapes)

    library = type(family).__module__.startswith("scipy.")
    smooth = library and not isinstance(family, stats.rv_histogram)
    bottom, top = map(float, family.support(*shapes))
    cdf, sf = (method("cdf"), method("sf")) if defines("_cdf") else (None, None)
    centre = float(family.median(*shapes)) if defines("_cdf") or smooth else math.nan
    if discrete:
        masses = method("logpmf") if values is None else lambda _: np.log(family.pk)
        return Law(cdf, sf, masses, bottom, top, centre, True, smooth, values=values)
    density = method("logpdf") if defines("_pdf", "_logpdf") else None
    dear = smooth and (not defines("_ppf") or family.name in _INTEGRATE_FOR_TAILS)
    return Law(cdf, sf, density, bottom, top, centre, smooth=smooth, dear_tails=dear)


def _random_variable(variable: Any) -> Family:
    """A law of the newer interface: ``Normal``, ``Mixture``, ``truncate`` and their kin."""
    bottom, top, median = np.broadcast_arrays(*variable.support(), variable.median())
    if np.isnan([bottom, top]).any():
        raise UnfitLawError(f"it has parameters that it does not allow: {variable}")
    if isinstance(variable, stats.Normal):
        return Family.normal(variable.mu, variable.sigma)
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
    functions = variable.cdf, variable.ccdf, variable.logpmf if discrete else variable.logpdf

    # These integrate wherever they lack a formula. A mixture's cdf knows of every small hump.
    dear = not isinstance(variable, stats.Mixture)

    def element(index: int) -> Law:
        cdf, sf, density = (column(function, median.shape, index) for function in functions)
        ends = float(bottom.flat[index]), float(top.flat[index])
        return Law(cdf, sf, density, *ends, float(median.flat[index]), discrete, dear_tails=dear)

    return Family.each(median.shape, element)


def _empirical(cdf: Any) -> Law:
    """That of ``stats.ecdf``, whose steps are Kaplan and Meier's if some data are censored."""
    masses = np.diff(cdf.probabilities, prepend=0)
    if not abs(masses.sum() - 1) < 1e-9:
        raise UnfitLawError(
            f"it is an ecdf that ends at {masses.sum():.3g}, since its largest data are censored. "
            "Fit a distribution to them instead"
        )
    values, logs = cdf.quantiles[masses > 0], np.log(masses[masses > 0])
    return Law(None, None, lambda _: logs, values[0], values[-1], math.nan, True, values=values)


def _kernel_density(kde: Any) -> Law:
    if kde.d != 1:
        raise UnfitLawError(
            f"it is a gaussian_kde in {kde.d} dimensions. Pass one for each variable, and join "
            "them with spearman="
        )
    points, width = kde.dataset[0].astype(float), math.sqrt(kde.covariance[0, 0])

    def average(kernel: Function) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            parts = np.array_split(x, 1 + len(x) * len(points) // 2**18)
            return np.concatenate(
                [kernel((p[:, None] - points) / width) @ kde.weights for p in parts]
            )

        return function

    density = average(lambda u: np.exp(-(u**2) / 2) / (width * math.sqrt(2 * math.pi)))
    return Law(
        cdf=average(special.ndtr),
        sf=average(lambda u: special.ndtr(-u)),
        log_density=lambda x: np.log(density(x)),
        bottom=points.min() - 40 * width,
        top=points.max() + 40 * width,
        centre=np.quantile(points, 0.5, weights=kde.weights, method="inverted_cdf"),
        dear_tails=True,
    )
