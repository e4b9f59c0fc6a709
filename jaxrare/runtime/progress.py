"""A progress bar that appears on long runs, in terminals and notebooks but not in pipes."""

import sys
import time
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0


class ProgressBar:
    """Shows the share of a run that is done, on standard error."""

    def __init__(self, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled = watched if wanted is None else wanted
        self._due = time.monotonic() + (0.0 if wanted else _DELAY_SECONDS)
        self._bar: Any = None

    def show(self, fraction: float, evaluations: int, news: str = "") -> None:
        """Move the bar, drawing it first if the run has lasted long enough."""
        if not self._enabled or time.monotonic() < self._due:
            return
        if self._bar is None:
            layout = "jaxrare {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False)
        self._bar.n = min(fraction, 1.0) if fraction > 0 else 0.0
        self._bar.set_postfix_str(f"{evaluations:,} evaluations" + f", {news}" * bool(news))

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
