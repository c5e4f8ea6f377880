"""Filters that remove entity effects, for pandas objects.

The estimators use the same filters on arrays, from `deviations` and `random_effects`.
"""

from paneldyn.filters.labelled import backward_deviations, first_difference, forward_deviations

__all__ = ["backward_deviations", "first_difference", "forward_deviations"]
