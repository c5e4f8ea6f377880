"""The plot of a VAR's roots."""

from __future__ import annotations

from typing import Any

import numpy as np

from paneldyn.plots.canvas import GUIDE, TEXT, Size, panels, require
from paneldyn.var.results import VARResults


def roots(results: Any, *, figsize: Size = None) -> Any:
    """Draw the eigenvalues of a VAR's companion matrix, with the unit circle.

    They are those of ``results.stability()``. The system is stable if all lie inside the circle.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ TimeEffects", firms, entity="firm", time="year").fit()
    >>> pdyn.plots.roots(res).axes[0].get_xlabel()
    'real part'
    """
    require(results, VARResults, "granger_var")
    found = results.stability()
    figure, (ax,) = panels(1, (3, 3.6), figsize)
    ax.scatter(found["real"], found["imaginary"], s=22, zorder=2)
    angles = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angles), np.sin(angles), **GUIDE)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    state = "stable" if results.is_stable() else "unstable"
    largest = f"{state}, largest modulus {found['modulus'].max():.3f}"
    ax.set_title(f"Roots of the companion matrix\n{largest}", **TEXT)
    return figure
