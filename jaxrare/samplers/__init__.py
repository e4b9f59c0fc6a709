"""Ways to draw a state given that its score is at least a level."""

from jaxrare.samplers.gaussian import Gaussian
from jaxrare.samplers.gibbs import Gibbs
from jaxrare.samplers.inverse_tail import InverseTail
from jaxrare.samplers.protocol import Draws, Sampler, Target
from jaxrare.samplers.rejection import Rejection
from jaxrare.samplers.slice import Slice

__all__ = ["Draws", "Gaussian", "Gibbs", "InverseTail", "Rejection", "Sampler", "Slice", "Target"]
