"""The result of every question."""

import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import is_key, is_traced, raw, static, take
from jaxrare.results import archive, intervals
from jaxrare.results.curve import TailCurve
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status, StorageError

_MOST_LINES = 40


@jax.tree_util.register_static
class Label(str):
    """A word in ``details``. It is no leaf, so an estimate can still pass through ``jit``."""


class _Deferred:
    """A field that may be given as a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, estimate: Any, value: Any) -> None:
        vars(estimate)[self._name] = value

    def __get__(self, estimate: Any, owner: type) -> Any:
        value = None if estimate is None else vars(estimate).get(self._name)
        if callable(value):
            value = vars(estimate)[self._name] = value()
        return value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its error, its cost and a verdict on whether to trust it.

    It is a pytree. Under ``jit`` or ``vmap``, read ``log_value``, ``relative_error`` and ``ok``.

    Attributes:
        question: The name of the function that made it.
        samples: Draws of the event, posterior or paths, in the user's variables, or ``None``.
        weights: Their weights, which sum to one.
        curve: The tail probability at each level up to the threshold, or ``None``.
        details: Further arrays by name. Each question lists its own.
        time_curve: For a hit within a horizon, its chance by each earlier time, or ``None``.
    """

    question: str = dataclasses.field(metadata={"static": True})
    _outcome: Outcome
    # The log of the largest possible value of a quantity that is never negative; else None.
    _log_ceiling: float | None = static(default=None)
    samples: Any = None
    weights: Any = None
    curve: Any = _Deferred()
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    time_curve: Any = _Deferred()

    @property
    def value(self) -> Any:
        """The estimate, as float64 on the host: 1e-60 survives a float32 run."""
        outcome, xp = self._numbers()
        with np.errstate(over="ignore", invalid="ignore"):
            return _plain(outcome.mantissa * xp.exp(outcome.log_scale))

    @property
    def log_value(self) -> Any:
        """The natural log of the estimate; NaN if the estimate is negative."""
        outcome, xp = self._numbers()
        with np.errstate(divide="ignore", invalid="ignore"):
            return _plain(xp.log(outcome.mantissa) + outcome.log_scale)

    @property
    def relative_error(self) -> Any:
        """The standard error over the size of the estimate; also the error of ``log_value``."""
        outcome, xp = self._numbers()
        exact = (outcome.error == 0) & (outcome.status == Status.OK)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = xp.where(outcome.mantissa == 0, xp.inf, outcome.error / abs(outcome.mantissa))
        return _plain(xp.where(exact, 0.0, ratio))

    @property
    def evaluations(self) -> Any:
        """The score calls or chain steps that were made, masked lanes and pilots included."""
        counter = self._outcome.evaluations
        return counter.as_float() if is_traced(counter) else _plain(counter.exact())

    @property
    def status(self) -> Any:
        """A ``Status``, whose ``message`` gives cause and remedy; codes if traced or batched."""
        code = self._outcome.status
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    @property
    def ok(self) -> Any:
        """Whether the estimate and its interval can be trusted."""
        return _plain(self._outcome.status == int(Status.OK))

    @property
    def effective_size(self) -> Any:
        """Kish's effective number of ``samples``. It ignores their correlation under MCMC."""
        if self.weights is None:
            return 0.0
        weights = self.weights if is_traced(self.weights) else np.asarray(self.weights, float)
        return _plain(weights.sum(-1) ** 2 / (weights**2).sum(-1).clip(min=1e-37))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval ``(low, high)``. A run that fell short gives only a bound."""
        if self._log_ceiling is not None:
            with np.errstate(over="ignore"):
                ends = np.exp(self.log_interval(level))
            # Rounding in the logs must not leave the value itself outside.
            low, high = np.fmin(ends[0], self.value), np.fmax(ends[1], self.value)
        elif self.question == "quantile":
            low, high = intervals.quantile_interval(self._on_host(), self.details, level)
        else:
            low, high = intervals.linear_interval(self._on_host(), level)
        return _plain(low), _plain(high)

    def log_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The logs of the ends of ``interval``, for values beyond the range of float64."""
        if self._log_ceiling is None:
            with np.errstate(divide="ignore"):
                low, high = np.log(np.maximum(self.interval(level), 0))
        else:
            ends = intervals.log_interval(self._on_host(), level, self.question == "probability")
            low, high = np.minimum(ends, self._log_ceiling)
        return _plain(low), _plain(high)

    def resample(self, seed: int, number: int = 1000) -> Any:
        """Equally weighted samples in random order, from an evidence's ``"draws"`` if it has them.

        Rows repeat once ``number`` nears the effective size.
        """
        samples = self.details.get("draws", self.samples)
        weights = self.details.get("draw_weights", self.weights)
        if samples is None or np.ndim(weights) != 1 or not np.any(weights):
            raise ValueError(f"This {self.question} has no samples of a single run to pick from.")
        if not isinstance(number, int | np.integer) or number < 1:
            raise ValueError(f"number must be a whole number of at least 1; got {number!r}.")
        if isinstance(seed, jax.Array) and (is_key(seed) or seed.ndim):
            seed = np.asarray(raw(seed)).tolist()
        random, totals = np.random.default_rng(seed), np.cumsum(weights, dtype=float)
        marks = (random.permutation(number) + random.random()) / number * totals[-1]
        return take(samples, np.searchsorted(totals, marks))

    def to_arviz(self, seed: int = 0, number: int = 4000) -> Any:
        """``resample`` as ArviZ's ``posterior``, in four chains. It needs the extra ``bayes``.

        Rows repeat, so read ``effective_size`` here rather than ArviZ's, which is for MCMC.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                'to_arviz needs the extra "bayes": pip install ".[bayes]".'
            ) from error
        posterior = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.reshape(
                rows[: len(rows) // 4 * 4], (4, -1, *rows.shape[1:])
            )
            for path, rows in jax.tree.leaves_with_path(self.resample(seed, max(number, 4)))
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole estimate to a file that every later release can load."""
        fields = {name.lstrip("_"): value for name, value in self.__getstate__().items()}
        archive.write(path, "estimate", fields)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Estimate":
        """Read a file that ``save`` wrote."""
        stored = archive.read(path, "estimate")
        try:
            outcome, curve = stored.pop("outcome"), stored.pop("curve")
            in_time = stored.pop("time_curve", None)
            details = stored.pop("details").items()
            return cls(
                details={name: Label(v) if isinstance(v, str) else v for name, v in details},
                _outcome=Outcome(**outcome | {"evaluations": Counter(**outcome["evaluations"])}),
                _log_ceiling=stored.pop("log_ceiling"),
                curve=None if curve is None else TailCurve(**curve),
                time_curve=None if in_time is None else TailCurve(**in_time),
                **stored,
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise StorageError(f"{path} does not hold a whole estimate: {error!r}") from error

    def __len__(self) -> int:
        if not np.ndim(self._outcome.status):
            raise TypeError(
                "This estimate is a single one. Only a sweep, or a batch of vmap, has rows."
            )
        return len(self._outcome.status)

    def __getitem__(self, rows: Any) -> "Estimate":
        """Some rows of a batch, each with its own status."""
        rows = np.arange(len(self))[rows]
        return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, self)

    def __bool__(self) -> bool:
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        if is_traced(self._outcome) or np.ndim(self._outcome.status) > 1:
            return f"Estimate({self.question}, log_value={self.log_value})"
        if np.ndim(self._outcome.status):
            return self._table()
        rows = self._cells()
        if not self.ok:
            rows["status"] += f". {self.status.advice(self.question)}"
        if self.details.get("solved"):
            rows["solved on"] = f"{int(self.details['states']):,} states"
        width = max(map(len, rows))
        return "\n".join(f"{name:<{width}}  {text}" for name, text in rows.items())

    def _cells(self) -> dict[str, str]:
        if self._log_ceiling is None:
            value, low, high = (f"{x:.6g}" for x in (self.value, *self.interval()))
        else:
            value, low, high = map(_from_log, (self.log_value, *self.log_interval()))
        if self.question == "evidence":
            value += f"  (log {self.log_value:.3f})"
        return {
            self.question.replace("_", " "): value,
            "95% interval": f"{low} to {high}",
            "relative error": f"{100 * self.relative_error:.3g}%",
            "evaluations": f"{self.evaluations:,}",
            "status": str(self.status),
        }

    def _table(self) -> str:
        """A line for each row, or for the first and last few, and then what holds for them all."""
        number, shared = len(self), not np.ndim(self.evaluations)
        half = _MOST_LINES // 2
        lines = []
        for index in [k for k in range(number) if k < half or k >= number - half]:
            row = self[index]
            asked = {k: f"{row.details[k]:.6g}" for k in ("threshold", "tail") if k in row.details}
            cells = {"row": str(index)} | asked | row._cells()
            lines.append({k: v for k, v in cells.items() if k != "evaluations" or not shared})
        if not lines:
            return f"Estimate({self.question}, no rows)"
        table = [[*lines[0]], *([*line.values()] for line in lines)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        text[1 + half : 1 + half] = ["..."] * (number > _MOST_LINES)
        text += [f"{self.evaluations:,} evaluations in all"] if shared else []
        faults = [Status(code) for code in np.unique(self.status) if code]
        return "\n".join(text + [f"{fault}: {fault.advice(self.question)}" for fault in faults])

    def _numbers(self) -> tuple[Outcome, Any]:
        return (self._outcome, jnp) if is_traced(self._outcome) else (self._on_host(), np)

    def _on_host(self) -> Outcome:
        if is_traced(self._outcome):
            raise TypeError(
                "Intervals are computed on the host. Return the Estimate from jit first."
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self._outcome)


def _plain(value: Any) -> Any:
    """A Python number where there is just one."""
    return value if is_traced(value) or np.ndim(value) else np.asarray(value).item()


def _from_log(log_value: float) -> str:
    """Four digits of a number that may lie beyond float64."""
    if not math.isfinite(log_value) or abs(log_value) < 700:
        return f"{math.exp(log_value):.4g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.4g}e{int(exponent):+d}"
