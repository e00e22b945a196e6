// A component tree that threads build together, from edges in any order (after Blin et al. 2022).
//
// A vertex is a word: its level, and below that its index plus 1. So words rise by level and then
// by index, and NOTHING is less than all. Each vertex links to a lesser one: one of its own node,
// or if it is the first of those, its root, one of the parent node. A stale link is thus still an
// ancestor. Levels that agree in the bits of `level_mask` count as one.
#pragma once

#include "grid.cuh"

inline constexpr unsigned NOTHING = 0;

template <class Stored, class Word>
struct Forest {
    static constexpr int INDEX_BITS = 4 * sizeof(Word);
    static constexpr Word INDEX_MASK = (Word(1) << INDEX_BITS) - 1;
    Stored* links;
    Word level_mask = ~INDEX_MASK;

    static INLINE Word vertex(unsigned level, int index) {
        return Word(level) << INDEX_BITS | unsigned(index + 1);
    }
    static INLINE int index(Word vertex) { return int(vertex & INDEX_MASK) - 1; }
    static INLINE unsigned level(Word vertex) { return vertex >> INDEX_BITS; }
    // The least word at a vertex's level.
    INLINE Word floor(Word vertex) const { return (vertex & level_mask) | 1; }
    INLINE Stored& link(Word vertex) const { return (links - 1)[unsigned(vertex & INDEX_MASK)]; }

    // Moves `vertex` to the root of its node, halving the way for others, and returns its link.
    INLINE Word to_root(Word& vertex) const {
        const Word least = floor(vertex);
        Word next = link(vertex);
        while (next >= least) {
            const Word further = link(next);
            if (further >= least) link(vertex) = further;
            vertex = next, next = further;
        }
        return next;
    }

    // Zips up the chains of ancestors of two neighbours.
    INLINE void connect(Word a, Word b) const {
        while (a != b) {
            Word higher = max(a, b);
            const Word lower = min(a, b);
            if (lower == NOTHING) return;
            Word next = to_root(higher);
            // Whichever of the two links loses must be joined to the winner in its turn.
            if (higher > lower && next < floor(lower))
                next = atomicMax(const_cast<Word*>(&link(higher)), lower);
            a = higher > lower ? next : higher, b = lower;
        }
    }
};

using Vertex = unsigned long long;
using GlobalForest = Forest<Vertex, Vertex>;

// Whether a tree needs an edge across rows. It does not if a parallel edge beside it is as high,
// since those along rows are all kept. `state` gives a level in `levels`, its low bits, and a class
// above.
template <class State>
INLINE bool is_needed(State state, int from, int to, unsigned walls, unsigned levels = 255) {
    const auto own = min(state(from), state(to)), most = own | levels;
    if (max(state(from), state(to)) > most) return false;
    const auto is_matched = [&](int side, bool by_equal) {
        const auto a = state(from + side), b = state(to + side);
        return max(a, b) <= most && (by_equal ? min(a, b) >= own : min(a, b) > own);
    };
    return !(!(walls & FIRST_IN_ROW) && is_matched(-1, true)) &&
           !(!(walls & LAST_IN_ROW) && is_matched(1, false));
}
