"""The linear GMM engine. Every quantity is a sum over blocks of entities; Z is never built."""

from paneldyn.gmm.blocks import Blocks, EntityBlocks, PartitionBlocks
from paneldyn.gmm.estimation import Estimation, Steps
from paneldyn.gmm.moments import Moments
from paneldyn.gmm.scheme import LEVEL, TRANSFORMED, Instrument, Scheme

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
