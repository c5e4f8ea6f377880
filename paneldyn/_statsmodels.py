"""statsmodels' base classes, with empty stand-ins for type checkers.

statsmodels has no annotations, so a checker would let any misspelt attribute of a subclass pass.
"""

from typing import TYPE_CHECKING

__all__ = ["LikelihoodModelResults", "Model"]

if TYPE_CHECKING:

    class Model:
        """The base of our models, which declare every member themselves."""

    class LikelihoodModelResults:
        """The base of our results, which declare every member themselves."""

else:
    from statsmodels.base.model import LikelihoodModelResults, Model
