"""What ``mean`` and ``evidence`` share: the choice of weights, stopping rule and replicas."""

import dataclasses
import math
from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import Limits, positive
from jaxrare.runtime.run import Run
from jaxrare.walks import splitting
from jaxrare.walks.goals import stopping
from jaxrare.walks.goals.integral import Integral
from jaxrare.walks.population import Population
from jaxrare.walks.several_populations import Replicas
from jaxrare.walks.splitting import Options
from jaxrare.walks.truncation import Truncation

Weights = Literal["ideal", "classical"]
ClassicalStop = tuple[Literal["increment", "information", "count"], float]

_USUAL_REPLICAS = 1024
_MOST_COPIES = 4096


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The user's choices among the estimators of an integral."""

    weights: Weights
    stop: ClassicalStop | None
    truncation: Truncation | None
    budget: float | None

    def __post_init__(self) -> None:
        if self.weights not in ("ideal", "classical"):
            raise ValueError(f"weights must be 'ideal' or 'classical'; got {self.weights!r}.")
        if self.stop is not None:
            pair = isinstance(self.stop, tuple | list) and len(self.stop) == 2
            if not (pair and self.stop[0] in stopping.CLASSICAL_RULES):
                raise ValueError(
                    f"stop must be a pair such as ('increment', 0.05), naming one of "
                    f"{', '.join(stopping.CLASSICAL_RULES)}; got {self.stop!r}."
                )
            positive("The number in stop", self.stop[1])
        if self.truncation is not None and not isinstance(self.truncation, Truncation):
            raise TypeError(f"truncation must be a jaxrare.Truncation; got {self.truncation!r}.")
        if self.truncation is not None and self.stop is not None:
            raise ValueError("Give truncation= or stop=, not both: each says when a run ends.")
        if self.budget is not None and self.truncation is None:
            raise ValueError("budget= needs truncation=. To cap a run, use max_evaluations=.")

    def goal(self, **fields: Any) -> Integral:
        """The integral under this method."""
        rule: stopping.StoppingRule = stopping.Roulette()
        if self.truncation is not None:
            law = self.truncation
            rule = stopping.Truncated(Truncation(law.log_survival, law.rate, law.walks))
        elif self.stop is not None:
            rule = stopping.Classical(jnp.result_type(float).type(self.stop[1]), self.stop[0])
        return Integral(rule, classical_weights=self.weights == "classical", **fields)

    def options(self, options: Options, plan: Limits) -> Options:
        """The options, with the defaults of this method."""
        usual = Options(ties="strict") if self.weights == "classical" else Options()
        if self.truncation is not None:
            if options.get("walks") is not None:
                raise ValueError("truncation= fixes the number of walks, so leave out walks=.")
            usual = Options(walks=self.truncation.walks * plan.devices, batch=1, ties="strict")
            return usual | options | Options(walks=usual["walks"])
        return usual | options

    def check(self, method: str | None) -> None:
        """A truncation implies splitting."""
        if self.truncation is not None and method not in (None, "splitting"):
            raise ValueError(f"truncation= needs method='splitting'; got {method!r}.")

    def replicated(self, run: Run, plan: Any, population: Population, identity: Any) -> Outcome:
        """The mean of as many replicas as the budget buys on average.

        Their number is fixed before any is run, which makes their mean exactly unbiased.
        """
        assert self.truncation is not None
        cost = population.walks + population.batch * self.truncation.expected_rounds
        number = max(min(_USUAL_REPLICAS, int(1e6 / cost)), 16)
        if self.budget is not None:
            number = max(int(positive("budget", self.budget) / cost), 1)
        each = run.limits.share(number)
        passes = math.ceil(each / max(min(_MOST_COPIES, 2**22 // population.walks), 1))
        engine = Replicas(population, math.ceil(each / passes))
        run.begin(
            lambda: identity | splitting.settings_of(population), engine, dataclasses.asdict(plan)
        )
        limits = replace(run.left, replicas=run.limits.replicas * passes)
        return splitting.checked(run.stage("", engine, limits=limits), population.model).pooled

    def identity(self) -> dict[str, Any]:
        """These choices, for a checkpoint."""
        law = self.truncation and [np.asarray(self.truncation.log_survival), self.truncation.rate]
        return {
            "weights": self.weights,
            "stop": repr(self.stop),
            "truncation": law,
            "budget": self.budget,
        }
