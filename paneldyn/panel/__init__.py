"""The calendar, the dates-by-entities grid, checks on the frame, and the account of the sample."""

from paneldyn.panel.calendar import Calendar, Frequency
from paneldyn.panel.frame import as_frame, column
from paneldyn.panel.grid import Panel
from paneldyn.panel.sample import Sample

__all__ = ["Calendar", "Frequency", "Panel", "Sample", "as_frame", "column"]
