// Area opening by bisection on the level: one labelling for each bit of the keys, at any area.
//
// A cell's state holds the bits of its result found so far, and the `trial` bit if its key reaches
// that level. Such cells are active, and join neighbours in the same state. A component keeps the
// bit if it is large enough, or touches a cell in a higher state, which already stands above it.
// The frame's keys are 0, so it is never active. A closing is the opening of reversed keys.
#include "keys.cuh"
#include "union_find.cuh"

// Added to the area of a component that touches a higher state.
inline constexpr unsigned ANCHORED = 1u << 31;

template <class Codec>
__global__ void frame_keys(const typename Codec::Bits* __restrict__ source, Frame frame,
                           Codec codec, typename Codec::Bits* __restrict__ keys) {
    const int cell = thread_number(), pixel = frame.pixel(cell);
    keys[cell] = pixel == OUTSIDE ? 0 : codec.encode(source[pixel]);
}

// The state once the trial of a bit is over. `parent` then holds each active cell's root.
template <class Key>
INLINE Key settled(Key state, Key trial, const int* parent, const unsigned* areas, unsigned area) {
    return state & trial && areas[*parent] < area ? state ^ trial : state;
}

// Settles the bit before, from `last_areas`, and starts on `trial`.
template <class Bits>
__global__ void start_trial(const Bits* __restrict__ keys, Bits trial,
                            const unsigned* __restrict__ last_areas, unsigned area,
                            Bits* __restrict__ states, int* __restrict__ parent,
                            unsigned* __restrict__ areas) {
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    const int cell = thread_number();
    Key state = settled<Key>(states[cell], Key(trial) << 1, parent + cell, last_areas, area);
    if (keys[cell] >= (state | trial)) state |= trial;
    states[cell] = state;
    parent[cell] = run_start(cell, state);
    areas[cell] = 0;
}

template <class Bits, int COUNT>
__global__ void join_active(const Bits* __restrict__ states, Bits trial, Steps<COUNT> steps,
                            int* parent) {
    if (states[thread_number()] & trial) join_earlier(states, steps, thread_number(), parent);
}

// The first cell of each run in a warp reports the whole run, so that atomics are few.
template <class Bits, int COUNT>
__global__ void measure_active(const Bits* __restrict__ states, Bits trial, Steps<COUNT> steps,
                               unsigned area, int* parent, unsigned* areas) {
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    const int cell = thread_number();
    const Bits* own = states + cell;
    const Key state = own[0];
    const unsigned ends = __ballot_sync(WHOLE_WARP, own[1] != state) | 1u << (WARP - 1);
    if (!(state & trial)) return;
    Key highest = max(Key(own[-1]), Key(own[1]));
#pragma unroll
    for (int i = 0; i < COUNT; i++)
        highest = max(highest, max(Key(own[-steps.back[i]]), Key(own[steps.back[i]])));
    const int root = parent[cell] = find_root(parent, cell);
    if (areas[root] >= area) return;  // spares the counters of large components
    if (highest > state) {
        atomicOr(areas + root, ANCHORED);
    } else if (lane_number() == 0 || own[-1] != state) {
        atomicAdd(areas + root, __ffs(ends >> lane_number()));
    }
}

template <class Codec>
__global__ void write_levels(const typename Codec::Bits* __restrict__ states,
                             const int* __restrict__ parent, const unsigned* __restrict__ areas,
                             unsigned area, Frame frame, Codec codec,
                             typename Codec::Bits* __restrict__ result) {
    const int cell = thread_number(), pixel = frame.pixel(cell);
    if (pixel != OUTSIDE)
        result[pixel] =
            codec.decode(settled<typename Codec::Key>(states[cell], 1, parent + cell, areas, area));
}
