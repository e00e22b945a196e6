// Area opening and reconstruction, on keys. Closings take reversed keys.
//
// For each byte of the result, every node of the byte's tree gathers the worth of its own pixels,
// and hands it to its ancestors until one has enough. Then each pixel climbs to the first node that
// passes. A component that touches a higher class passes, since that already stands above it.
#include "byte_tree.cuh"

struct Area {
    static constexpr unsigned ANCHORED = 1u << 31;
    unsigned least;

    template <class Bits>
    INLINE unsigned worth(const Trial<Bits>&, int) const {
        return 1;
    }
    INLINE bool is_enough(unsigned held, unsigned) const { return held >= least; }
    INLINE void add(unsigned* held, unsigned more) const {
        more >= ANCHORED ? atomicOr(held, ANCHORED) : atomicAdd(held, more);
    }
    INLINE unsigned together(unsigned a, unsigned b) const {
        return (a | b) >= ANCHORED ? ANCHORED : a + b;
    }
    // The highest level at which a node with this worth would pass.
    INLINE unsigned reach(unsigned held) const { return held >= least ? 255 : 0; }
};

template <class Bits>
struct Marked {
    static constexpr unsigned ANCHORED = 255;
    const Bits* markers;

    INLINE unsigned worth(const Trial<Bits>& trial, int pixel) const {
        using Key = typename Trial<Bits>::Key;
        const Key mark = min(Key(markers[pixel]), Key(trial.keys[pixel])) >> trial.shift;
        return mark >= trial.lowest(pixel) ? mark & 255 : 0;
    }
    INLINE bool is_enough(unsigned held, unsigned more) const { return held >= more; }
    INLINE void add(unsigned* held, unsigned more) const { atomicMax(held, more); }
    INLINE unsigned together(unsigned a, unsigned b) const { return max(a, b); }
    INLINE unsigned reach(unsigned held) const { return held; }
};

template <class Bits, class Rule>
__global__ void gather_worth(Trial<Bits> trial, Grid grid, Rule rule, Vertex* links,
                             unsigned* own) {
    const GlobalForest tree{links};
    each_of(0, grid.pixels.total, [&](int pixel) {
        unsigned worth = rule.worth(trial, pixel);
        if (sizeof(Bits) > 1 && !trial.is_first())
            grid.each_neighbour(pixel, [&](int other) {
                if (trial.found[other] > trial.found[pixel]) worth = Rule::ANCHORED;
            });
        Vertex node = trial.vertex(pixel);
        tree.to_root(node);
        unsigned* held = own + tree.index(node);
        if (!rule.is_enough(*held, worth)) rule.add(held, worth);
    });
}

// A thread takes along the worth that it finds on its way, so `own` ends up all 0.
template <class Bits, class Rule>
__global__ void hand_worth_down(Trial<Bits> trial, int count, Rule rule, Vertex* links,
                                unsigned* own, unsigned* totals) {
    const GlobalForest tree{links};
    each_of(0, count, [&](int pixel) {
        unsigned worth = 0;
        for (Vertex node = own[pixel] ? trial.vertex(pixel) : NOTHING; node != NOTHING;) {
            const Vertex parent = tree.to_root(node);
            const int at = tree.index(node);
            if (own[at]) worth = rule.together(worth, atomicExch(own + at, 0));
            if (!worth || rule.is_enough(totals[at], worth)) break;
            rule.add(totals + at, worth);
            node = parent;
        }
    });
}

// `known` starts as all 0, and gets a node's result plus 1, which ends the climbs of others.
template <class Bits, class Rule>
__global__ void settle_byte(Trial<Bits> trial, int count, Rule rule, Vertex* links,
                            const unsigned* __restrict__ totals, unsigned* known) {
    const GlobalForest tree{links};
    each_of(0, count, [&](int pixel) {
        Vertex node = trial.vertex(pixel), parent = tree.to_root(node);
        const int first = tree.index(node);
        unsigned result = 0;
        while (true) {
            const unsigned at = tree.index(node), settled = known[at];
            result =
                settled ? max(result, settled - 1) : min(rule.reach(totals[at]), tree.level(node));
            if (settled || tree.level(parent) <= result) break;
            node = parent, parent = tree.to_root(node);
        }
        known[first] = result + 1;
        trial.found[pixel] = trial.lowest(pixel) | result;
    });
}

template <int COUNT>
struct Moves {
    Step steps[COUNT];
};

// For a tiny area no tree is needed. From each pixel, a region takes in its highest neighbour N
// times. Key 0 stands for what is outside or taken, which does no harm: the result is then 0
// anyway.
template <class Bits, int N, int COUNT>
__global__ void grow_regions(const Bits* __restrict__ keys, Grid grid, Moves<COUNT> moves,
                             Bits* __restrict__ result) {
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    const int pixel = thread_number();
    if (pixel >= grid.pixels.total) return;
    Key offers[N * COUNT], least = keys[pixel];
    int places[N * COUNT], members[N], newest = pixel;
#pragma unroll
    for (int i = 0; i < N; i++) {
        members[i] = newest;
        const unsigned walls = grid.walls(newest);
#pragma unroll
        for (int s = 0; s < COUNT; s++) {
            const int other = places[i * COUNT + s] = newest + moves.steps[s].offset;
            bool is_new = !(walls & moves.steps[s].blocked);
#pragma unroll
            for (int j = 0; j < i; j++) is_new &= other != members[j];
            offers[i * COUNT + s] = is_new ? keys[other] : 0;
        }
        Key best = 0;
#pragma unroll
        for (int j = 0; j < (i + 1) * COUNT; j++) {
            if (j < i * COUNT && places[j] == members[i]) offers[j] = 0;
            if (offers[j] > best) best = offers[j], newest = places[j];
        }
        least = min(least, best);
    }
    result[pixel] = least;
}
