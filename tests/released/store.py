"""Store each question's estimate and unfinished checkpoint: ``python -m tests.released.store``.

Files of a format version are written once. They prove that what users stored still opens.
"""

import warnings
from pathlib import Path

import jaxrare as rare
from jaxrare.results.archive import FORMAT_VERSION
from tests.released.runs import RUNS, STORED_RUNS, simulated, simulated_with_params

DATA = Path(__file__).parent / "data"

if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.UntrustedWarning)
    folder = DATA / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, run in STORED_RUNS.items():
        if not (saved := folder / f"{name}.npz").exists():
            whole = run.ask()
            whole.save(saved)
            pilot = int(whole.details.get("pilot_evaluations", 0))
            # An event given data spends the first half of its calls on the data.
            part = (3 * whole.evaluations + pilot) // 4
            if whole.details.get("method") == "importance" and name in RUNS:
                run.ask(checkpoint=folder / f"{name}-checkpoint-draws.npz")
            if part:  # A count that simplification settles has no run to interrupt.
                run.ask(checkpoint=folder / f"{name}-checkpoint.npz", max_evaluations=part)
    if not (log := folder / "calls.csv").exists():
        simulated(log, max_evaluations=40)
    if not (log := folder / "calls-params.csv").exists():
        simulated_with_params(log, max_evaluations=40)
