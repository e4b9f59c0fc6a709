"""What samplers and questions ask of a model with a score."""

from typing import Any, NoReturn, Protocol

from jaxtyping import Array, Bool, Float


class ScoredModel(Protocol):
    """A law of states and a score on them, as a pytree. States have walks on their first axis.

    A model that does no work for inactive lanes says so with ``skips_inactive = True``. One that
    brings its own moves names them in ``default_sampler``.
    """

    @property
    def size(self) -> int:
        """Roughly the work of one draw, in numbers touched. It scales the default patience."""

    @property
    def nan(self) -> str:
        """What a NaN score means: ``"raise"``, ``"safe"`` or ``"failed"``."""

    def sample(self, key: Array, walks: int) -> Any:
        """Independent states from the model's law."""

    def evaluate(
        self, states: Any, active: Bool[Array, " walks"]
    ) -> tuple[Float[Array, " walks"], Array]:
        """The scores, in the working float type, and where the evaluation itself broke down.

        Lanes that are not active may hold any value. A breakdown ends the run whatever ``nan`` is.
        """

    def variables(self, states: Any) -> Any:
        """The states as the user names them."""

    def fingerprint(self) -> dict[str, Any]:
        """Named values that tell this model from another, across processes and releases."""

    def raise_failure(self, state: Any) -> NoReturn:
        """On the host, raise the error for the single state whose score came back as NaN."""
