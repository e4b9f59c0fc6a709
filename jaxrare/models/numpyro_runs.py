"""One run of a NumPyro function, with every latent value supplied from outside.

Inside ``scan`` and ``cond`` NumPyro hides the handlers around them, and shows those handlers the
stacked sites only afterwards. So a run follows it inside, and keeps track of the steps and of the
scopes that will rename each site.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro import handlers, primitives

from jaxrare.models.laws import UnfitLawError
from jaxrare.models.numpyro_densities import log_density

_PROBE = "<the name of a site here>"


class SiteError(ValueError):
    """A site cannot be honoured."""

    @classmethod
    def of(cls, name: str, reason: object) -> "SiteError":
        """The error that names a site and the cause."""
        return cls(f"The site {name!r} cannot be used: {str(reason).rstrip('.')}.")


@dataclasses.dataclass(frozen=True)
class Latent:
    """A site that needs a value.

    Attributes:
        name: As the finished trace has it.
        law: Expanded by the site's plates and its ``sample_shape``.
        steps: Its position in each ``scan`` around it, and ``lengths`` theirs.
        logs: What is added here becomes the site's log density. Axes beyond the batch are summed.
    """

    name: str
    law: Any
    steps: tuple[Array, ...]
    lengths: tuple[int, ...]
    logs: list[Array]


def traced(function: Callable[[], Any], key: Array, value: Callable[[Latent], Any]) -> Any:
    """NumPyro's trace of a function whose latent sites take the given values."""
    levels: list[_Level] = []

    def fill(site: dict[str, Any]) -> Any:
        if site["type"] != "sample":
            return None
        level, drawn, logs = levels[-1], None, list[Array]()
        name, law = level.prefix + site["name"], site["fn"]
        with blaming(name):
            if site["value"] is None:
                law = law.expand_by(site["kwargs"].get("sample_shape", ()))
                drawn = value(Latent(name, law, level.steps, level.lengths, logs))
            if levels[1:] or logs:
                _settle(site, law, logs)
        return drawn

    # Parameters that depend on no site then stay concrete, and their laws can be tabulated.
    with (
        jax.ensure_compile_time_eval(),
        numpyro.validation_enabled(False),
        _no_draws(),
        handlers.trace() as trace,
        handlers.seed(rng_seed=key),
        handlers.substitute(substitute_fn=fill),
    ):
        _Level(levels).run(function)
    return trace


def log_term(site: dict[str, Any]) -> Array:
    """What each event of an observed site adds to the log-likelihood."""
    logs = log_density(site["fn"], site["value"])
    return logs if site["scale"] is None else site["scale"] * logs


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Give a site's name to what goes wrong with it."""
    try:
        yield
    except SiteError:
        raise
    except (UnfitLawError, ValueError) as error:
        raise SiteError.of(name, error) from None


class _Settled(dist.Distribution):
    """Stands for a law whose log-density at its site's value is already known."""

    arg_constraints = {"logs": dist.constraints.real}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, logs: Array, event_shape: tuple[int, ...]) -> None:
        self.logs = logs
        super().__init__(logs.shape, event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.logs


def _settle(site: dict[str, Any], law: Any, given: list[Array]) -> None:
    """Evaluate a site within its step. A stacked law may line its axes up with the wrong ones."""
    if site["value"] is None:
        each = (own.reshape(*law.batch_shape, -1).sum(-1) for own in given)
        logs = sum(each, jnp.zeros(law.batch_shape))
    else:
        logs, site["scale"] = log_term(site), None
    site["fn"], site["kwargs"]["sample_shape"] = _Settled(logs, law.event_shape), ()


class _Level(primitives.Messenger):
    """The handler of the function itself, or of one body of a ``scan`` or a ``cond``."""

    def __init__(
        self,
        levels: list["_Level"],
        prefix: str = "",
        steps: tuple[Array, ...] = (),
        lengths: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        self.levels, self.prefix, self.steps, self.lengths = levels, prefix, steps, lengths

    def run(self, body: Callable[..., Any], *args: Any) -> Any:
        self.levels.append(self)
        self.context = get_opaque_trace_state()
        try:
            with self:
                return body(*args)
        finally:
            self.levels.pop()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] in ("sample", "deterministic") and get_opaque_trace_state() != self.context:
            raise SiteError.of(
                self.prefix + msg["name"],
                "it is inside one of JAX's own transformations, such as jit, vmap or lax.scan. "
                "Use a plate, or scan and cond from numpyro.contrib.control_flow",
            )
        if msg["type"] == "mutable" and msg["name"].endswith(_PROBE):
            msg["value"], msg["stop"] = msg["name"].removesuffix(_PROBE), True
        elif msg["type"] == "control_flow":
            # A message sent from here passes the same scopes as the sites will.
            prefix = self.prefix + primitives.mutable(_PROBE, "")
            follow = self._scan if "history" in msg["kwargs"] else self._cond
            msg["args"] = follow(prefix, *msg["args"])

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and len(msg["value"]) != msg["args"][0]:
            raise SiteError(
                f"The plate {self.prefix + msg['name']!r} takes a subsample, which is no "
                "likelihood. Leave out subsample_size."
            )

    def _scan(self, prefix: str, body: Any, start: Any, items: Any, length: Any, *rest: Any) -> Any:
        length = len(jax.tree.leaves(items)[0]) if length is None else int(length)

        def step(carry: Any, item: Any) -> Any:
            level = _Level(self.levels, prefix, (*self.steps, item[0]), (*self.lengths, length))
            return level.run(body, carry, item[1])

        return step, start, (jnp.arange(length), items), length, *rest

    def _cond(self, prefix: str, condition: Any, first: Any, second: Any, operand: Any) -> Any:
        run = _Level(self.levels, prefix, self.steps, self.lengths).run
        return condition, lambda x: run(first, x), lambda x: run(second, x), operand


@contextlib.contextmanager
def _no_draws() -> Iterator[None]:
    """Refuse a site that NumPyro is about to draw by itself.

    No handler is shown a blocked site, so this takes the place of NumPyro's last resort.
    """
    usual = primitives.default_process_message

    def refuse(msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["value"] is None:
            raise SiteError.of(
                msg["name"],
                "it would be drawn once, with a fixed key, since block hides it or a handler "
                "around its scan or cond takes its value away. Remove that handler",
            )
        usual(msg)

    primitives.default_process_message = refuse
    try:
        yield
    finally:
        primitives.default_process_message = usual
