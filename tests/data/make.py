"""Write the stored files: ``python -m tests.data.make``.

An estimate of a released format version is never written again, since it proves that old files
still load. The checkpoint follows the population's state, so write it again when that changes.
"""

import warnings
from pathlib import Path

import jaxrare as rare
from jaxrare.archive import FORMAT_VERSION
from tests import beam

if __name__ == "__main__":
    folder = Path(__file__).parent
    if not (estimate := folder / f"estimate-v{FORMAT_VERSION}.npz").exists():
        beam.failure().save(estimate)
    (folder / "checkpoint.npz").unlink(missing_ok=True)
    warnings.simplefilter("ignore", rare.UntrustedWarning)
    beam.failure(checkpoint=folder / "checkpoint.npz", max_evaluations=10_000)
