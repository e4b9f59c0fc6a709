"""Ways to draw a state given that its score is at least a level."""

from jaxrare.counting.gibbs import Gibbs
from jaxrare.walks.samplers.gaussian import Gaussian
from jaxrare.walks.samplers.inverse_tail import InverseTail
from jaxrare.walks.samplers.protocol import Draws, Sampler, Target
from jaxrare.walks.samplers.rejection import Rejection
from jaxrare.walks.samplers.slice import Slice

__all__ = ["Draws", "Gaussian", "Gibbs", "InverseTail", "Rejection", "Sampler", "Slice", "Target"]
