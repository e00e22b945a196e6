// Labelling, and the selection of marked components. One cell to a thread.
#include "union_find.cuh"

__global__ void start_components(const bool* __restrict__ mask, Frame frame,
                                 unsigned char* __restrict__ states, int* __restrict__ parent) {
    const int cell = thread_number(), pixel = frame.pixel(cell);
    const int state = pixel != OUTSIDE && mask[pixel];
    states[cell] = state;
    parent[cell] = run_start(cell, state);
}

template <int COUNT>
__global__ void join_components(const unsigned char* __restrict__ states, Steps<COUNT> steps,
                                int* parent) {
    if (states[thread_number()]) join_earlier(states, steps, thread_number(), parent);
}

// For each warp, which of its cells are roots, and how many. A running sum of those numbers them.
__global__ void find_roots(const unsigned char* __restrict__ states, const int* __restrict__ parent,
                           unsigned* __restrict__ roots, int* __restrict__ counts) {
    const int cell = thread_number();
    const unsigned found = __ballot_sync(WHOLE_WARP, states[cell] && parent[cell] == cell);
    if (lane_number() == 0) roots[cell / WARP] = found, counts[cell / WARP] = __popc(found);
}

__global__ void write_labels(const unsigned char* __restrict__ states, int* parent, Frame frame,
                             Divisor cells_per_image, const unsigned* __restrict__ roots,
                             const int* __restrict__ running_counts, int* __restrict__ labels) {
    const int cell = thread_number(), pixel = frame.pixel(cell);
    if (pixel == OUTSIDE) return;
    const auto roots_before = [&](unsigned at) {
        return running_counts[at / WARP] - __popc(roots[at / WARP] >> at % WARP);
    };
    int label = 0;
    if (states[cell]) {
        int image = cell;
        label = 1 + roots_before(find_root(parent, cell)) -
                roots_before(cell - cells_per_image.split(image));
    }
    labels[pixel] = label;
}

inline constexpr unsigned char MARKED = 2;

__global__ void mark_roots(const bool* __restrict__ marker, Frame frame, int* parent,
                           unsigned char* states) {
    const int cell = thread_number();
    if (states[cell] && marker[frame.pixel(cell)]) states[find_root(parent, cell)] = MARKED;
}

__global__ void write_marked(const unsigned char* __restrict__ states, int* parent, Frame frame,
                             bool* __restrict__ result) {
    const int cell = thread_number(), pixel = frame.pixel(cell);
    if (pixel != OUTSIDE) result[pixel] = states[cell] && states[find_root(parent, cell)] == MARKED;
}
