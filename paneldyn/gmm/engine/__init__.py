"""The linear GMM engine. Every quantity is a sum over blocks of entities; Z is never built."""

from paneldyn.gmm.engine.blocks import Blocks, EntityBlocks, PartitionBlocks
from paneldyn.gmm.engine.estimation import Estimation, Steps
from paneldyn.gmm.engine.moments import Moments
from paneldyn.gmm.engine.scheme import LEVEL, TRANSFORMED, Instrument, Scheme

__all__ = [
    "LEVEL",
    "TRANSFORMED",
    "Blocks",
    "EntityBlocks",
    "Estimation",
    "Instrument",
    "Moments",
    "PartitionBlocks",
    "Scheme",
    "Steps",
]
