// The whole component tree of keys of up to 32 bits, and totals along it.
//
// One byte has the tree of byte_tree.cuh. Wider keys go a byte at a time, from the top. After each,
// every edge that leaves a node is shortened: the highest pixel just outside that node's component
// is its true parent, its exit, and takes over the edge. So each edge then lies within one level of
// that byte, and the next byte sorts those out.
#include "byte_tree.cuh"
#include "totals.cuh"

template <class Bits>
INLINE Vertex vertex_of(const Bits* keys, int pixel) {
    return GlobalForest::vertex(keys[pixel], pixel);
}

INLINE Vertex mask_from(int shift) { return shift < 32 ? ~Vertex(0) << (32 + shift) : 0; }

// Calls visit(slot of the upper end, lower end) for each edge that leads back from one of a
// thread's pixel.
template <class Bits, class Visit>
INLINE void each_edge(const Bits* keys, const Grid& grid, int* ends, Visit visit) {
    each_of(0, grid.pixels.total, [&](int pixel) {
        for (int i = 0; i < grid.count / 2; i++) {
            int& end = ends[size_t(i) * grid.pixels.total + pixel];
            if (end != OUTSIDE)
                visit(end,
                      min(vertex_of(keys, pixel), vertex_of(keys, pixel + grid.steps[i].offset)));
        }
    });
}

template <class Bits>
__global__ void list_edges(const Bits* __restrict__ keys, Grid grid, int* __restrict__ ends) {
    const int pixel = thread_number();
    if (pixel >= grid.pixels.total) return;
    const unsigned walls = grid.walls(pixel);
    for (int i = 0; i < grid.count / 2; i++) {
        const int other = pixel + grid.steps[i].offset;
        int end = OUTSIDE;
        if (!(walls & grid.steps[i].blocked)) {
            const unsigned sides = sides_of(grid.steps[i], walls | grid.walls(other));
            if (is_needed([&](int at) { return unsigned(keys[at]); }, pixel, other, sides, ~0u))
                end = keys[other] > keys[pixel] ? other : pixel;
        }
        ends[size_t(i) * grid.pixels.total + pixel] = end;
    }
}

template <class Bits>
__global__ void join_edges(const Bits* __restrict__ keys, Grid grid, int shift,
                           const Vertex* __restrict__ exits, int* ends, Vertex* links) {
    const GlobalForest tree{links, mask_from(shift)};
    each_edge(keys, grid, ends, [&](int& end, Vertex lower) {
        Vertex upper = vertex_of(keys, end);
        if ((upper ^ lower) & mask_from(shift + 8)) upper = exits[end];
        end = upper == lower ? OUTSIDE : tree.index(upper);
        tree.connect(upper, lower);
    });
}

template <class Bits>
__global__ void find_exits(const Bits* __restrict__ keys, Grid grid, int shift, Vertex* exits,
                           int* ends, Vertex* links) {
    const GlobalForest tree{links, mask_from(shift)};
    each_edge(keys, grid, ends, [&](int& end, Vertex lower) {
        const Vertex highest = lower | ~tree.level_mask;
        Vertex node = vertex_of(keys, end);
        if (node <= highest) return;
        for (Vertex parent; (parent = tree.to_root(node)) > highest;) node = parent;
        end = tree.index(node);
        if (exits[end] < lower) atomicMax(exits + end, lower);
    });
}

// The first pixel of each node gets that of its parent, or OUTSIDE. The others get that of their
// own.
template <class Bits>
__global__ void find_firsts(const Bits* __restrict__ keys, int count, const Vertex* exits,
                            Vertex* links, bool* __restrict__ is_first, int* __restrict__ targets) {
    const int pixel = thread_number();
    if (pixel >= count) return;
    const GlobalForest tree{links};
    Vertex target = links[pixel];
    is_first[pixel] = target < tree.floor(vertex_of(keys, pixel));
    if (target == NOTHING && sizeof(Bits) > 1) target = exits[pixel];
    if (target != NOTHING) tree.to_root(target);
    targets[pixel] = tree.index(target);
}

// `numbers` holds the node of each first pixel.
__global__ void number_nodes(const bool* __restrict__ is_first, const int* __restrict__ targets,
                             const int* __restrict__ numbers, int count, int* __restrict__ node,
                             int* __restrict__ parent) {
    const int pixel = thread_number();
    if (pixel >= count) return;
    const int target = targets[pixel] == OUTSIDE ? OUTSIDE : numbers[targets[pixel]];
    node[pixel] = is_first[pixel] ? numbers[pixel] : target;
    if (is_first[pixel]) parent[numbers[pixel]] = target;
}

// One round of doubling: each node adds what it holds to an ancestor, and then aims twice as far.
template <class Value, bool LARGEST>
__global__ void hand_up(const Value* __restrict__ held, int count, int columns,
                        const int* __restrict__ ancestors, Value* totals,
                        int* __restrict__ further) {
    const int node = thread_number();
    if (node >= count) return;
    const int ancestor = ancestors[node];
    further[node] = ancestor == OUTSIDE ? OUTSIDE : ancestors[ancestor];
#pragma unroll 1
    for (int column = 0; column < (ancestor == OUTSIDE ? 0 : columns); column++)
        merge_into<LARGEST>(totals + size_t(ancestor) * columns + column,
                            held[size_t(node) * columns + column]);
}
