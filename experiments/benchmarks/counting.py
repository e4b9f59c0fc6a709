"""Counting: the Gibbs sweep beside scalar C, counts beside Ganak and ApproxMC, and scaling.

The sweep needs a C compiler, and the peers need the ``bench`` extra.
"""

import ctypes
import functools
import json
import math
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxrare as rare
from experiments.calibration import formulas
from experiments.reporting import print_table, quick_option
from jaxrare.samplers import Draws, Gibbs, Target

Rows = Iterator[dict[str, Any]]

# Each peer runs in a process of its own, so that it can be stopped. Only the counting is timed.
PEERS = {
    "Ganak": ("pyganak", "counter.new_vars(variables)", "counter.count()"),
    "ApproxMC": ("pyapproxmc", "", "(lambda cells, hashes: cells << hashes)(*counter.count())"),
}
PEER_PROGRAM = """
import json, sys, time, {0}
variables, clauses = json.load(sys.stdin)
began = time.perf_counter()
counter = {0}.Counter()
{1}
counter.add_clauses(clauses + [[v, -v] for v in range(1, variables + 1)])
print({2}, time.perf_counter() - began)
"""


@functools.partial(jax.jit, static_argnames="sweeps")
def jax_sweeps(formula: rare.Formula, draws: Draws, level: Any, sweeps: int) -> Draws:
    """Whole moves as the engine makes them, with their packing and random numbers."""
    everyone = jnp.ones(len(draws.scores), bool)
    target = Target(formula, 1.0, level, everyone, everyone)
    keys = jax.random.split(jax.random.key(0), sweeps)
    return jax.lax.fori_loop(0, sweeps, lambda i, d: Gibbs().move(keys[i], target, d, 0)[0], draws)


def c_sweep_seconds(formula: rare.Formula, states: np.ndarray, level: int, sweeps: int) -> float:
    """The best time of the C sweep. Its clause counters are set up beforehand, untimed."""
    clauses = formula.clauses
    if any(len({abs(k) for k in c}) < len(c) or len(c) > 255 for c in clauses):
        raise click.ClickException("The C sweep needs clauses of up to 255 distinct variables.")
    owner, literal = np.array([(i, k) for i, clause in enumerate(clauses) for k in clause]).T
    code = 2 * (abs(literal) - 1) + (literal > 0)
    order = np.argsort(code, kind="stable")
    start = np.searchsorted(code[order], np.arange(2 * formula.num_variables + 1))
    counters = np.zeros((len(states), len(clauses)), np.uint8)
    np.add.at(counters.T, owner, (states[:, abs(literal) - 1] == (literal > 0)).T)
    values, scores = states.astype(np.uint8), (counters > 0).sum(1, dtype=np.int32)
    arrays = start.astype(np.int32), owner[order].astype(np.int32), values, counters, scores
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("sweep.c"), f"{folder}/sweep.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        sizes = *states.shape, len(clauses), sweeps, level, ctypes.c_uint64(0x9E3779B97F4A7C15)
        run = functools.partial(ctypes.CDLL(library).sweep, *sizes, *pointers)
        seconds = min(timeit.repeat(run, number=1, repeat=5))
    np.testing.assert_array_equal(formula.satisfied(values), scores)
    return seconds


def jax_sweep_cost(
    formula: rare.Formula, states: np.ndarray, level: int, sweeps: int
) -> tuple[float, float, int]:
    """The best wall and processor seconds of the library's sweep, and its bytes."""
    inputs = formula, Draws.at(states, formula.satisfied(states).astype(float)), float(level)
    inputs = jax.device_put(inputs)
    program = jax_sweeps.lower(*inputs, sweeps).compile()
    times = []
    for _ in range(5):
        wall, processor = time.perf_counter(), time.process_time()
        jax.block_until_ready(program(*inputs))
        times.append((time.perf_counter() - wall, time.process_time() - processor))
    memory = program.memory_analysis()
    return *min(times), memory.temp_size_in_bytes + memory.argument_size_in_bytes


def sweep_rows(formula: rare.Formula, quick: bool) -> Rows:
    """Both sweeps from the same states, one clause below the top, where a count spends most."""
    solutions, level, sweeps = rare.count(0, formula).samples, formula.num_clauses - 1, 40
    for walks in (256,) if quick else (1000, 4096, 8192):
        states = np.resize(solutions, (walks, formula.num_variables))
        nanoseconds = 1e9 / (states.size * sweeps)
        plain = c_sweep_seconds(formula, states, level, sweeps)
        wall, processor, _ = jax_sweep_cost(formula, states, level, sweeps)
        yield {
            "walks": walks,
            "C, ns an update": round(plain * nanoseconds, 1),
            "jaxrare, ns": round(wall * nanoseconds, 1),
            "jaxrare, CPU ns": round(processor * nanoseconds, 1),
            "times faster": round(plain / wall, 1),
        }


def peer(name: str, formula: rare.Formula, limit: float) -> tuple[int | None, str]:
    """A peer's count and seconds, or no count past the time limit."""
    try:
        done = subprocess.run(
            [sys.executable, "-c", PEER_PROGRAM.format(*PEERS[name])],
            input=json.dumps([formula.num_variables, formula.clauses]).encode(),
            capture_output=True,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return None, f"over {limit:g}"
    if done.returncode:
        raise click.ClickException(f"{name} failed: {done.stderr.decode()[-300:]}")
    count, seconds = done.stdout.split()[-2:]
    return int(count), f"{float(seconds):.2g}"


def peer_rows(formula: rare.Formula, limit: float, runs: int, walks: int) -> Rows:
    """The peers at their defaults, and warm counts."""
    for name in PEERS:
        count, seconds = peer(name, formula, limit)
        shown = "none" if count is None else float(count)
        yield {"formula": formula, "counter": name, "count": shown, "error": "", "seconds": seconds}

    rare.count(runs, formula, walks=walks)
    began = time.perf_counter()
    estimates = [rare.count(seed, formula, walks=walks) for seed in range(runs)]
    seconds = (time.perf_counter() - began) / runs
    yield {
        "formula": formula,
        "counter": "jaxrare",
        "count": estimates[-1].value,
        "error": f"{math.sqrt(np.mean([one.relative_error**2 for one in estimates])):.1%}",
        "seconds": f"{seconds:.2g}",
    }


def scaling_rows(quick: bool) -> Rows:
    """A sweep of 4096 walks as the clauses grow tenfold, and with an awkward shape."""
    cases = {f"3-SAT, {m:,} clauses": formulas.random_formula(m // 4, m) for m in (400, 4000)}
    if not quick:
        cases["3-SAT, 40,000 clauses"] = formulas.random_formula(10_000, 40_000)
        every = range(1, 10_001)
        star = [list(every)] + [[1, -k] for k in every[1:]] * 4
        cases["one clause of 10,000, one variable in all 40,000"] = rare.Formula.from_clauses(star)
    for name, formula in cases.items():
        literals = sum(map(len, formula.clauses))
        states = np.zeros((4096, formula.num_variables), bool)
        sweeps = max(100_000 // literals, 1)
        wall, _, size = jax_sweep_cost(formula, states, 0, sweeps)
        yield {
            "formula": name,
            "ms a sweep": wall / sweeps * 1e3,
            "MB": size / 1e6,
            "ns a literal and walk": round(wall / sweeps / literals / len(states) * 1e9, 2),
            "bytes a literal and walk": round(size / literals / len(states), 2),
        }


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--part", type=click.Choice(["sweep", "peers", "loose", "scaling"]), multiple=True)
@click.option("--limit", default=60.0, show_default=True, help="Seconds for each peer.")
@click.option("--walks", default=2816, show_default=True, help="Enough for 10% on uf75-01.")
@quick_option
def main(path: Path | None, part: tuple[str, ...], limit: float, walks: int, quick: bool) -> None:
    formula = formulas.given_or_small(path, quick)
    loose = formulas.random_formula(*(30, 60) if quick else (150, 375))
    tables = {
        "sweep": sweep_rows(formula, quick),
        "peers": peer_rows(formula, limit, runs=10, walks=walks),
        "loose": peer_rows(loose, limit, runs=3, walks=walks),
        "scaling": scaling_rows(quick),
    }
    for name in part or tables:
        print_table(tables[name])
        click.echo()


if __name__ == "__main__":
    main()
