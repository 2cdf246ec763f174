"""The limits of a first scenario, and what the user must be told of them."""

import math

import numpy as np

from gridseek.checks.outside import WithoutDers
from gridseek_common.scenario.documents import Document

USUAL_PU = (0.95, 1.05)  # range A of ANSI C84.1
WIDEST_PU = (0.9, 1.1)  # EN 50160
MANY = 0.1  # of the nodes: with more outside, the feeder is run to another band; with fewer, those are faults
RATED_PERCENT = (
    1.0  # where no branch is loaded this much, the ratings are placeholders, as in MATPOWER's cases
)


def choose_limits(off: WithoutDers) -> tuple[Document, list[str]]:
    """Keys of `grid`, and a remark on each that is not the usual one. What the DERs cause widens nothing."""
    keys: Document = {"v_min_pu": USUAL_PU[0], "v_max_pu": USUAL_PU[1]}
    remarks, nodes = [], np.isfinite(off.lowest_pu).sum()
    for key, values, sign, side, widest in (
        ("v_min_pu", off.lowest_pu, -1, "below", WIDEST_PU[0]),
        ("v_max_pu", off.highest_pu, 1, "above", WIDEST_PU[1]),
    ):
        usual = keys[key]
        if (outside := np.count_nonzero(sign * (values - usual) > 0)) > MANY * nodes:
            needed = math.ceil(100 * np.nanmax(sign * values) + 0.5) / 100
            keys[key] = sign * min(needed, sign * widest)
            remarks.append(
                f"{key} is {keys[key]:g}, as {outside:,} of {nodes:,} nodes are {side} the usual "
                f"{usual:g} pu with every DER off"
            )
    if (off.loading_percent > RATED_PERCENT).any():
        keys["max_loading_percent"] = 100
    return keys, remarks
