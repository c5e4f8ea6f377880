"""The versions of the save format, and the steps from each to the next.

Whenever a saved class or attribute is renamed, removed, or added without a default, raise
`FORMAT_VERSION` and add a step here. A step takes the node of the results and returns the new one.
It works on plain values alone, so it keeps working whatever happens to the classes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from paneldyn.errors import PanelDataError
from paneldyn.storage.values import Node

FORMAT_VERSION = 4


def migrate(record: dict[str, Any]) -> Node:
    """Return the node of the results in today's format, from a record of any released format."""
    version = record["format"]
    if version > FORMAT_VERSION:
        raise PanelDataError(
            f"These results were saved in format {version}, and this release of paneldyn reads "
            f"formats up to {FORMAT_VERSION}. Upgrade paneldyn."
        )
    node = record["results"]
    for older in range(version, FORMAT_VERSION):
        node = _STEPS[older](node)
    return node


def _from_format_1(node: Node) -> Node:
    """Drop the attributes that are now the classes' own, and merge a VAR's inner results."""
    unused = ("format_version", "_data_attr", "_data_in_cache", "scale", "_cache")
    state = {name: value for name, value in node["state"].items() if name not in unused}
    if "_use_t" in state:
        state["use_t"] = state.pop("_use_t")
    for computed in ("takes_h", "results_class"):
        state["model"]["state"].pop(computed, None)
    if "_stacked" in state:
        inner = state.pop("_stacked")["state"]
        shared = ("normalized_cov_params", "use_t", "cov_description")
        state |= {name: inner[name] for name in shared} | {"_estimates": inner["params"]}
    return node | {"state": state}


def _from_format_2(node: Node) -> Node:
    """Change nothing: what format 3 added has defaults.

    The higher version stops earlier releases from opening a fit with a subset, weights or effects
    by group, which they would mistake for a fit without those options.
    """
    return node


def _from_format_3(node: Node) -> Node:
    """Take the GMM attributes out of `within`, and give two kinds of results today's classes."""
    name, state = node["class"], dict(node["state"])
    if name == "UpdatedFilteredLevelResults":
        name = "NonlinearGMMResults"
    model = state["model"]
    if model["class"] == "Within":
        own = {k: v for k, v in model["state"].items() if k not in ("terms", "auto_instruments")}
        state["model"], settings = model | {"state": own}, state.pop("settings")["state"]
        if name == "LinearResults":  # formats 1 and 2: OLS on the GMM engine, with no R-squared
            name = "WithinResults"
            state |= dict.fromkeys(("rsquared", "rsquared_within", "rsquared_inclusive"), math.nan)
            state |= {"_stages": [], "_overidentification": None, "_is_by_entity": True}
            state["_entity_clusters"] = settings["covariance"]["state"]["clusters"]
    return node | {"class": name, "state": state}


_STEPS: dict[int, Callable[[Node], Node]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
