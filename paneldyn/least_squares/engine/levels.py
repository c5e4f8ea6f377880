"""Count the rows and the degrees of freedom that categorical effects use up, as reghdfe does.

Each term is an array with the number of every row's level.

References
----------
Abowd, J., R. Creecy and F. Kramarz (2002). Computing person and firm effects using linked
longitudinal employer-employee data. Technical paper 2002-06, US Census Bureau.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from paneldyn._typing import BoolArray, IntArray

_LINKS_TRIED = 8  # for each level; they mostly connect all that can be connected


def singleton_rows(terms: Sequence[IntArray]) -> BoolArray:
    """Mark the rows that are alone in a level, or become so once other such rows are gone."""
    is_lone = np.zeros(len(terms[0]), dtype=bool)
    by_term = [np.bincount(term) for term in terms]
    sizes = np.concatenate(by_term)
    if not (sizes == 1).any():
        return is_lone
    levels = np.column_stack(terms) + np.cumsum([0, *map(len, by_term[:-1])])
    # The sum of a level's row numbers names its last row, so no round reads all rows again.
    sums = np.zeros(len(sizes), dtype=np.int64)
    np.add.at(sums, levels.ravel(), np.arange(len(levels)).repeat(len(terms)))
    changed = np.arange(len(sizes))
    while len(rows := np.unique(sums[changed[sizes[changed] == 1]])):
        is_lone[rows], changed = True, levels[rows].ravel()
        np.subtract.at(sizes, changed, 1)
        np.subtract.at(sums, changed, rows.repeat(len(terms)))
    return is_lone


def count_effects(terms: Sequence[IntArray]) -> int:
    """Count the levels of all terms, less those that an earlier term makes redundant.

    Beside another term, a term loses one level in each connected set. It is charged for the
    earlier term that takes the most. That is the rank of two terms, and at least that of more.
    """
    count = 0
    for j, term in enumerate(terms):
        sizes = np.bincount(term)
        redundant = max((_connected_sets(earlier, term, sizes) for earlier in terms[:j]), default=0)
        count += int(np.count_nonzero(sizes)) - redundant
    return count


def lies_within(term: IntArray, clusters: IntArray) -> bool:
    """Say whether each level lies within one cluster."""
    return np.array_equal(_partners(term, clusters), clusters)


def meets_several(term: IntArray, other: IntArray) -> BoolArray:
    """Mark the rows whose level of `term` has rows in several levels of `other`."""
    return (np.bincount(term, _partners(term, other) != other) > 0)[term]


def _partners(term: IntArray, other: IntArray) -> IntArray:
    """Return, for each row, one level of `other` that its level of `term` meets."""
    partner = np.empty(term.max() + 1, dtype=other.dtype)
    partner[term] = other
    return partner[term]


def _connected_sets(first: IntArray, second: IntArray, sizes: IntArray) -> int:
    """Count the sets of levels of `second` that the levels of `first` link to each other.

    `sizes` has the rows in each level of `second`.
    """
    count, starts, ends = len(sizes), _partners(first, second), second
    # A few links leave a far smaller graph, whose nodes are the sets that they connect.
    for step in (max(len(ends) // (_LINKS_TRIED * count), 1), 1):
        links = starts[::step], ends[::step]
        graph = sparse.coo_matrix((np.ones(len(links[0]), dtype=bool), links), (count, count))
        count, sets = connected_components(graph, directed=False)
        if count == np.count_nonzero(sizes == 0) + 1:
            break
        starts, ends = sets[starts], sets[ends]
        is_open = starts != ends
        starts, ends = starts[is_open], ends[is_open]
    return int(count - np.count_nonzero(sizes == 0))
