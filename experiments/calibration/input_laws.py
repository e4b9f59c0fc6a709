"""Every univariate law of SciPy at its documented example parameters, against its table.

The error is that of the probability beyond the table's value, at normals from -12 to 12, less what
rounding the value to float32 explains. Where SciPy's own tail disagrees, as ``1 - cdf`` does far
out, a sum or quadrature of the density has the last word.
"""

import itertools
import time
import warnings
from typing import Any

import click
import jax
import numpy as np
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option

NORMALS = np.float32(np.concatenate([np.linspace(-4, 4, 81), np.arange(-12, 12.1, 0.5)]) + 0.0031)
TOLERANCE = 0.005


def tail_by_density(law: Any, value: float, side: int) -> float:
    """The mass beyond a value, upwards if ``side`` is 1."""
    end = law.support()[side > 0]
    if isinstance(law.dist, stats.rv_discrete):
        return law.pmf(np.floor(value) + (side > 0) + side * np.arange(10**4)).sum()
    steps = value + side * max(abs(value), 1e-30) * np.append(0, np.geomspace(1e-4, 1e12, 17))
    cuts, total = np.append(steps[side * steps < side * end], end), 0.0
    for first, second in itertools.pairwise(cuts):
        piece = abs(integrate.quad(law.pdf, first, second, epsabs=0, epsrel=1e-5)[0])
        total += np.nan_to_num(piece)
        if not piece > 1e-6 * total:
            break
    return total


def error_at(law: Any, normal: float, value: float) -> float:
    """How far the probability beyond a value is from that beyond its normal."""
    side, wanted = int(np.sign(normal)), stats.norm.sf(abs(normal))
    rounding = 0.5 if isinstance(law.dist, stats.rv_discrete) else 3e-7 * abs(value) + 2e-38
    errors = []
    for tail in (law.sf if side > 0 else law.cdf, lambda x: tail_by_density(law, x, side)):
        least, most = tail(value + side * rounding), tail(value - side * rounding)
        errors.append(np.max([least / wanted - 1, 1 - most / wanted, 0]))
        if errors[-1] <= TOLERANCE / 5:
            break
    return float(np.nanmin(errors))


def study(name: str, parameters: tuple[Any, ...]) -> dict[str, Any]:
    """One law's row."""
    law, began = getattr(stats, name)(*parameters), time.perf_counter()
    row = {"law": name, "seconds": np.nan, "sigmas held": "", "error": np.nan, "refusal": ""}
    try:
        model = rare.Model(lambda x: x, law)
    except ValueError as error:
        return row | {"seconds": time.perf_counter() - began, "refusal": str(error)}
    seconds = time.perf_counter() - began
    values = np.asarray(jax.jit(rare.Model.variables)(model, NORMALS[:, None]), float)
    held, finite = NORMALS[~np.isnan(values)], np.isfinite(values)
    with warnings.catch_warnings(action="ignore"):
        errors = [error_at(law, *pair) for pair in np.transpose([NORMALS, values])[finite]]
    reach = f"{held.min():.3g} to {held.max():.3g}"
    return row | {"seconds": seconds, "sigmas held": reach, "error": Percent(max(errors))}


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@quick_option
def main(names: tuple[str, ...], quick: bool) -> Any:
    names = ("fisk", "triang", "dweibull", "nbinom") if quick else names
    laws = [law for law in distcont + distdiscrete if isinstance(law[0], str)]
    rows = print_table(study(*law) for law in laws if not names or law[0] in names)
    built = [row for row in rows if not row["refusal"]]
    click.echo(
        f"\n{len(built)} of {len(rows)} built, of which "
        f"{sum(row['error'] <= TOLERANCE for row in built)} are within {TOLERANCE:.1%}. "
        f"The median takes {np.median([row['seconds'] for row in built]):.2f} s."
    )
    return rows


if __name__ == "__main__":
    main()
