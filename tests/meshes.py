"""Checks of a triangle mesh that know nothing of how it was made."""

from collections import Counter

import numpy as np


def is_closed(faces):
    """Whether it is one sphere, in which each edge is passed once in each direction."""
    edges = Counter(map(tuple, faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()))
    paired = all(count == 1 and (b, a) in edges for (a, b), count in edges.items())
    return paired and len(np.unique(faces)) - len(edges) // 2 + len(faces) == 2


def volume(vertices, faces):
    """By the divergence theorem along z. It is negative if the triangles face inwards."""
    a, b, c = np.moveaxis(vertices.astype(float)[faces], 1, 0)
    return float(np.cross(b - a, c - a)[:, 2] @ (a + b + c)[:, 2] / 6)


def crossings(vertices, faces):
    """How often an edge passes through a triangle that it is no part of. Every pair is tried."""
    edges = np.unique(np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    ends, corners = vertices[edges], vertices[faces]
    near = np.ones((len(edges), len(faces)), bool)
    for axis in range(3):
        near &= ends[..., axis].min(axis=1)[:, None] <= corners[..., axis].max(axis=1)
        near &= ends[..., axis].max(axis=1)[:, None] >= corners[..., axis].min(axis=1)
    edge, face = np.nonzero(near)
    apart = (edges[edge][:, :, None] != faces[face][:, None]).all(axis=(1, 2))
    p, q = np.moveaxis(ends[edge[apart]].astype(float), 1, 0)
    a, b, c = np.moveaxis(corners[face[apart]].astype(float), 1, 0)

    def side(first, second, third, fourth):
        return np.sign((np.cross(second - first, third - first) * (fourth - first)).sum(axis=1))

    through_plane = side(a, b, c, p) * side(a, b, c, q) < 0
    within = np.abs(side(p, q, a, b) + side(p, q, b, c) + side(p, q, c, a)) == 3
    return int(np.sum(through_plane & within))
