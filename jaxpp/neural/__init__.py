"""Neural point processes: any encoder of the past with any decoder of the next event."""

from .._files.storage.pickling import publish as _publish
from ._decoders import AbstractDecoder, Intensity, LogNormalMixture
from ._encoders import AbstractEncoder, Attention, Recurrent, StateSpace
from ._model import Model

__all__ = [
    "AbstractDecoder",
    "AbstractEncoder",
    "Attention",
    "Intensity",
    "LogNormalMixture",
    "Model",
    "Recurrent",
    "StateSpace",
]

_publish(__name__)
