"""From a specification and a frame to a `Design`: every column on the dates-by-entities grid."""

from paneldyn.design.build import build_design, caller_namespace
from paneldyn.design.design import Design

__all__ = ["Design", "build_design", "caller_namespace"]
