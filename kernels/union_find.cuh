// A lock-free union-find (after Playne and Hawick 2018).
//
// A root is the first cell of its set, and a parent only ever falls, so a stale read is still an
// ancestor.
#pragma once

#include "geometry.cuh"

INLINE int find_root(int* parent, int cell) {
    int above = parent[cell];
    while (above != cell) {
        const int further = parent[above];
        if (further == above) return above;
        atomicMin(parent + cell, further);  // halves the way for the next walk
        cell = further;
        above = parent[cell];
    }
    return cell;
}

// Returns the root that it has put under another, or OUTSIDE if the two were one already.
INLINE int unite(int* parent, int a, int b) {
    while (true) {
        a = find_root(parent, a), b = find_root(parent, b);
        if (a == b) return OUTSIDE;
        const int later = max(a, b), earlier = min(a, b);
        if (atomicCAS(parent + later, later, earlier) == later) return later;
        // Another thread linked it first. Go on from what that wrote, which a cached read may miss.
        a = atomicMin(parent + later, later), b = earlier;
    }
}
