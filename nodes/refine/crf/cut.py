"""A binary energy with unary, Potts and robust P^n terms, and its global minimum by one cut."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from hippoflow.nodes.core.types import Mask

_LARGEST_CAPACITY = 2**29
"""SciPy's flows are 32-bit integers, and a residual can be twice a capacity."""


@dataclass(frozen=True)
class Edges:
    """Pairs of variables that pay when their labels differ."""

    ends: np.ndarray
    """Shape (2, edges)."""
    costs: np.ndarray
    """Not negative."""


@dataclass(frozen=True)
class Cliques:
    """Disjoint groups. Each pays the costs of its members with the minority label, up to a cap."""

    member_of: np.ndarray
    """For each variable, its clique."""
    costs: np.ndarray
    """For each variable. Not negative."""
    minority: Mask
    """For each clique, the label that is paid for."""
    caps: np.ndarray
    """For each clique. Not negative."""


@dataclass(frozen=True)
class Energy:
    """Eq. 9 of the paper, with the multipliers already in the costs."""

    unary: np.ndarray
    """For each variable, the cost of being inside less that of being outside."""
    edges: Edges
    cliques: Cliques


def minimise(energy: Energy) -> Mask:
    """Return the labels of least energy, with costs rounded to 2^-29 of the largest. Ties go outside.

    The source's side of the cut is inside. A clique is one more node: the cut either severs it
    from the terminal of its dominant label, for the cap, or from the members that dissent.
    """
    unary, edges, cliques = energy.unary, energy.edges, energy.cliques
    variables = np.arange(len(unary))
    hubs = len(unary) + np.arange(len(cliques.caps))
    source = len(variables) + len(hubs)
    sink = source + 1
    hub, paid_inside = hubs[cliques.member_of], cliques.minority[cliques.member_of]
    arcs = [
        (np.where(unary > 0, variables, source), np.where(unary > 0, sink, variables), abs(unary)),
        (edges.ends[0], edges.ends[1], edges.costs),
        (edges.ends[1], edges.ends[0], edges.costs),
        (
            np.where(paid_inside, variables, hub),
            np.where(paid_inside, hub, variables),
            cliques.costs,
        ),
        (
            np.where(cliques.minority, hubs, source),
            np.where(cliques.minority, sink, hubs),
            cliques.caps,
        ),
    ]
    tails, heads, costs = (np.concatenate(column) for column in zip(*arcs, strict=True))
    graph = csr_array(
        (costs.astype(float), (tails.astype(np.int32), heads.astype(np.int32))), (sink + 1,) * 2
    )
    if not graph.data.any():
        return np.zeros(len(unary), bool)
    graph.data = np.rint(graph.data / graph.data.max() * _LARGEST_CAPACITY).astype(np.int32)
    residual = (graph - maximum_flow(graph, source, sink).flow) > 0
    return np.isin(variables, breadth_first_order(residual, source, return_predecessors=False))


def conditional_log_odds(energy: Energy, labels: Mask) -> np.ndarray:
    """Return each variable's energy outside less its energy inside, with the others held."""
    edges, cliques = energy.edges, energy.cliques
    odds = -energy.unary.astype(float)
    for here, there in (edges.ends, edges.ends[::-1]):
        odds += np.bincount(here, np.where(labels[there], edges.costs, -edges.costs), len(labels))
    paid_inside, cap = cliques.minority[cliques.member_of], cliques.caps[cliques.member_of]
    paid = cliques.costs * (labels == paid_inside)
    others = np.bincount(cliques.member_of, paid)[cliques.member_of] - paid
    dissent = np.minimum(others + cliques.costs, cap) - np.minimum(others, cap)
    return odds + np.where(paid_inside, -dissent, dissent)
