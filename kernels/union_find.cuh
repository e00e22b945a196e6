// Connected components by a lock-free union-find (after Playne and Hawick 2018).
//
// Kernels work on a framed copy of the stack, in which rows, planes and images are parted by cells
// that belong to nothing. A neighbour is then one offset. The copy has room for the longest offset
// at both ends, and a whole number of warps. A root is the first cell of its component, and a
// parent only ever falls, so a stale read is still an ancestor.
#pragma once

#include "geometry.cuh"

struct Frame {
    Extent cells;
    Volume volume;

    // The pixel that a cell holds, or OUTSIDE.
    INLINE int pixel(int cell) const {
        const Position in = cells.position(cell);
        const bool inside = cell < cells.total && in.z < volume.depth && in.y < volume.height &&
                            in.x < volume.width;
        return inside ? volume.row(in.image, in.z, in.y) + in.x : OUTSIDE;
    }
};

// How far back the neighbours in earlier rows lie.
template <int COUNT>
struct Steps {
    int back[COUNT ? COUNT : 1];
};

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

// Where this cell's run of equal states starts within the warp, which saves most unions along rows.
template <class State>
INLINE int run_start(int cell, State state) {
    const unsigned starts =
        __ballot_sync(WHOLE_WARP, __shfl_up_sync(WHOLE_WARP, state, 1) != state) | 1;
    return cell - __clz(starts << (WARP - 1 - lane_number()));
}

// Unites a cell with its earlier neighbours in the same state, unless the cell to its left does.
template <class State, int COUNT>
INLINE void join_earlier(const State* __restrict__ states, const Steps<COUNT>& steps, int cell,
                         int* parent) {
    const State* own = states + cell;
    const bool continues_run = own[-1] == own[0];
    if (continues_run && lane_number() == 0) unite(parent, cell, cell - 1);
#pragma unroll
    for (int i = 0; i < COUNT; i++) {
        const State* other = own - steps.back[i];
        if (other[0] == own[0] && !(continues_run && other[-1] == own[0]))
            unite(parent, cell, cell - steps.back[i]);
    }
}
