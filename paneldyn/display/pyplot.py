"""Access to matplotlib, which is an optional extra."""

from types import ModuleType


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, or say how to install it."""
    try:
        from matplotlib import pyplot as plt
    except ImportError:
        raise ImportError(
            'Plots need matplotlib: pip install matplotlib, or the extra "paneldyn[plot]".'
        ) from None
    return plt
