"""Ask every kind of question on the accelerator, cold and warm, beside this machine's CPU.

With no accelerator, the CPU stands in for one. The exit status is 0 only if every run was ok and
within 4 errors of its known answer.
"""

import contextlib
import dataclasses
import functools
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from experiments.benchmarks.device_cases import CASES, Case
from experiments.benchmarks.device_worker import Lost, Side, Timed, Worker
from experiments.reporting import Percent, print_table, quick_option

_MOST_ERRORS = 4
# A CPU that stands in for an accelerator can bear this growth of sizes.
_BEARABLE_GROWTH = 2
# Warm runs end once they have taken this long, and a step of a case is given up after the others.
_ENOUGH_SECONDS, _LIMIT, _PRETENDED_LIMIT = 2.0, 150.0, 600.0
_PROFILE_ROWS = 25


@dataclasses.dataclass
class Runs:
    """One case on one side: its cold run, its warm ones, and what ended them early."""

    worker: Worker
    limit: float
    timed: list[Timed] = dataclasses.field(default_factory=list)
    fault: str = ""

    def add(self) -> None:
        """Run with the next seed."""
        try:
            self.timed.append(self.worker.ask(self.limit, "run", len(self.timed)))
        except Lost as error:
            self.fault = str(error)

    def warm_up_to(self, most: int) -> None:
        """Add warm runs."""
        for _ in range(most):
            if not self.fault and sum(run.seconds for run in self.timed[1:]) < _ENOUGH_SECONDS:
                self.add()

    def summary(self) -> dict[str, Any]:
        """The worst status and distance of all runs, and the medians of the warm ones."""
        readings, warm = [run.reading for run in self.timed], self.timed[1:]
        distances = [reading.distance for reading in readings] or [math.nan]
        doubts = (reading.status for reading in readings if reading.status != "ok")

        def median(figure: Callable[[Timed], float]) -> float:
            return float(f"{np.median(list(map(figure, warm))):.3g}") if warm else math.nan

        return {
            "sizes": self.timed[0].sizes if self.timed else "",
            "status": self.fault or next(doubts, "ok"),
            "errors off": round(distances[np.argmax(np.abs(distances))], 1),
            "error": Percent(median(lambda run: run.reading.error)),
            "cold, s": round(self.timed[0].seconds, 1) if self.timed else math.nan,
            "warm, s": median(lambda run: run.seconds),
            "calls a second": median(lambda run: run.reading.calls / run.seconds),
        }


def measure(
    cases: Mapping[str, Callable[[], Case]], side: Side, runs: int, jobs: int, limit: float
) -> Iterator[dict[str, Any]]:
    """A row for each case. ``jobs`` cases compile side by side, and warm runs are made alone."""
    names = list(cases)
    for wave in (names[start : start + jobs] for start in range(0, len(names), jobs)):
        with contextlib.ExitStack() as stack:
            pairs = {
                name: [Runs(Worker(cases[name], s), limit) for s in (side, Side(on_cpu=True))]
                for name in wave
            }
            everyone = [one for pair in pairs.values() for one in pair]
            pool = stack.enter_context(ThreadPoolExecutor(len(everyone)))
            for one in everyone:
                stack.callback(one.worker.close)
            list(pool.map(Runs.add, everyone))
            for name, pair in pairs.items():
                for one in pair:
                    one.warm_up_to(runs)
                    one.worker.close()
                yield _row(name, *(one.summary() for one in pair))


def _row(name: str, own: dict[str, Any], cpu: dict[str, Any]) -> dict[str, Any]:
    """The gain is the CPU's squared error times warm seconds, over the accelerator's."""
    precision = (cpu["error"] / own["error"]) ** 2 if own["error"] else 1
    beside = {f"CPU: {label}": figure for label, figure in cpu.items() if label != "sizes"}
    gain = float(f"{precision * cpu['warm, s'] / own['warm, s']:.2g}")
    return {"case": name} | own | beside | {"gain": gain}


def passed(row: Mapping[str, Any]) -> bool:
    """Whether all of a case's runs, on both sides, were ok and near the truth."""
    return all(
        row[f"{side}status"] == "ok" and abs(row[f"{side}errors off"]) <= _MOST_ERRORS
        for side in ("", "CPU: ")
    )


def profile(name: str, side: Side, limit: float, folder: Path) -> Iterator[dict[str, Any]]:
    """The events that take longest in a warm run, on each device and on the host."""
    with contextlib.closing(Worker(CASES[name], side)) as worker:
        worker.ask(limit, "run", 0)
        events = worker.ask(limit, "profile", 1, folder / f"{name}.json.gz")
    for place in sorted({event[0] for event in events}):
        for _, event, count, seconds in [e for e in events if e[0] == place][:_PROFILE_ROWS]:
            yield {"place": place, "event": event[:80], "count": count, "seconds": seconds}


def _write(path: Path, line: str, echo: bool = True) -> None:
    if echo:
        click.echo(line)
    with path.open("a") as file:
        print(line, file=file)


def _kept(path: Path, rows: Iterator[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for row in rows:
        _write(path, json.dumps({k: v if v == v else None for k, v in row.items()}), echo=False)
        yield row


@click.command(help=__doc__)
@click.option("--case", "names", multiple=True, type=click.Choice([*CASES]), help="May repeat.")
@click.option("--profile", "profiled", type=click.Choice([*CASES]), help="Profile this case.")
@click.option("--out", default="results", type=click.Path(file_okay=False, path_type=Path))
@click.option("--runs", default=3, type=click.IntRange(1), help="The most warm runs of a case.")
@click.option("--growth", type=click.IntRange(1), help="The most by which default sizes grow.")
@click.option("--devices", type=click.IntRange(1), help="Share the work between so many.")
@click.option("--jobs", type=click.IntRange(1), help="The cases that compile side by side.")
@click.option("--limit", type=click.FloatRange(0), help="Give up a run after so many seconds.")
@quick_option
def main(
    names: tuple[str, ...],
    profiled: str | None,
    out: Path,
    runs: int,
    growth: int | None,
    devices: int | None,
    jobs: int | None,
    limit: float | None,
    quick: bool,
) -> None:
    """Print the table, and add it to the files in ``out`` row by row."""
    began, cores = time.monotonic(), os.cpu_count() or 1
    out.mkdir(parents=True, exist_ok=True)
    write = functools.partial(_write, out / ("profile.md" if profiled else "device.md"))
    try:
        with contextlib.closing(Worker(None, Side())) as probe:
            platform, kind = probe.ask(_LIMIT, "device")
        if platform == "cpu":
            growth, limit = growth or _BEARABLE_GROWTH, limit or _PRETENDED_LIMIT
            kind = "no accelerator: the CPU stands in for one"
        side, limit = Side(growth=growth or 0, devices=devices), limit or _LIMIT
        most = f", growth up to {growth}" if growth else ""
        write(f"\njax {jax.__version__}, {cores} CPU cores, {kind}{most}\n")
        if profiled:
            print_table(profile(profiled, side, limit, out), write)
            return
    except Lost as error:
        raise click.ClickException(str(error)) from None
    chosen = {name: CASES[name] for name in names or (["particles"] if quick else CASES)}
    # A case has two processes, which spend part of their time waiting.
    rows = measure(chosen, side, runs, jobs or max(3 * cores // 4, 1), limit)
    rows = print_table(_kept(out / "device.jsonl", rows), write)
    failed = ", ".join(row["case"] for row in rows if not passed(row))
    write(
        f"\n{f'Failed: {failed}' if failed else 'All passed'}, in {time.monotonic() - began:.0f} s."
    )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
