"""Evidences of models with many latent variables, and their posteriors beside NUTS."""

import time
from collections.abc import Iterator
from typing import Any

import click
import jax
import numpy as np
from numpyro import infer

import jaxrare as rare
from experiments.calibration.latent_models import KNOWN, UNKNOWN
from experiments.reporting import Calibration, print_table, quick_option


def _evidence(name: str, runs: int) -> dict[str, Any]:
    began, seconds = time.process_time(), []
    model, truth = KNOWN[name]()

    def ask(seed: int) -> rare.Estimate:
        estimate = rare.evidence(seed, model)
        seconds.append(time.process_time() - began)
        return estimate

    found = Calibration.of(ask, 1.0, runs).estimates
    offsets = np.array([one.log_value - truth for one in found])
    ends = [one.log_interval() for one in found if one.ok]
    return {
        "model": name,
        "inputs": model.dimension,
        "mean error of log Z": offsets.mean(),
        "real error": np.sqrt(np.mean(offsets**2)),
        "reported error": np.median([one.relative_error for one in found]),
        "ok": f"{len(ends)} of {runs}",
        "ok and missed": sum(not low <= truth <= high for low, high in ends),
        "evaluations": float(f"{np.mean([one.evaluations for one in found]):.2g}"),
        "first CPU seconds": seconds[0],
        "warm CPU seconds": np.median(np.diff(seconds)) if runs > 1 else np.nan,
    }


def _beside_nuts(draws: int) -> Iterator[dict[str, Any]]:
    for name, make in UNKNOWN.items():
        function = make()
        fit = rare.evidence(0, rare.from_numpyro(function))
        kernel = infer.NUTS(function, target_accept_prob=0.9)
        chain = infer.MCMC(kernel, num_warmup=draws // 8, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        theirs, ours = (
            np.column_stack([np.reshape(rows[site], (draws, -1)) for site in sorted(fit.samples)])
            for rows in (chain.get_samples(), fit.resample(0, draws))
        )
        gaps, ratios = (ours.mean(0) - theirs.mean(0)) / theirs.std(0), ours.std(0) / theirs.std(0)
        yield {
            "model": name,
            "latent variables": len(gaps),
            "status": fit.status,
            "error of log Z": fit.relative_error,
            "typical gap of means, in spreads": np.sqrt(np.mean(gaps**2)),
            "largest": abs(gaps).max(),
            "ratio of spreads": f"{ratios.min():.2f} to {ratios.max():.2f}",
        }


@click.command()
@click.option("--runs", default=10, show_default=True)
@click.option("--model", "names", multiple=True, type=click.Choice(list(KNOWN)), help="Only these.")
@click.option("--nuts", is_flag=True, help="Compare posteriors instead.")
@quick_option
def main(runs: int, names: tuple[str, ...], nuts: bool, quick: bool) -> None:
    """Print the errors of log Z under the defaults."""
    if nuts:
        print_table(_beside_nuts(400 if quick else 8000))
    else:
        chosen = names or (["regression"] if quick else KNOWN)
        print_table(_evidence(name, 1 if quick else runs) for name in chosen)


if __name__ == "__main__":
    main()
