// A breadth-first search within flat zones, and the descent that labels a watershed.
//
// Each pixel enters one queue once, so the work is linear however the paths wind. A wide front
// takes a launch for each step. A narrow one is left to a single block, which takes many.
#include "grid.cuh"

enum Start : unsigned char { SOURCE, BESIDE_SOURCE, OPEN, WALL };
inline constexpr int UNREACHED = -1;

// The front lies in the queue from `first` up to `beyond`, and the next grows up to `tail`.
struct Front {
    int first, beyond, tail;
};

template <class Bits>
struct Search {
    const unsigned char* start;
    const Bits* zones;
    int *steps, *queue;
    Front* front;
    Grid grid;

    INLINE void enqueue(int pixel) const { queue[atomicAdd(&front->tail, 1)] = pixel; }

    INLINE void advance(int first, int beyond) const {
        each_of(first, beyond, [&](int entry) {
            const int pixel = queue[entry], count = steps[pixel] + 1;
            grid.each_neighbour(pixel, [&](int other) {
                if (steps[other] == UNREACHED && start[other] == OPEN &&
                    zones[other] == zones[pixel] &&
                    atomicCAS(steps + other, UNREACHED, count) == UNREACHED)
                    enqueue(other);
            });
        });
    }
};

template <class Bits>
__global__ void start_search(Search<Bits> search) {
    const int pixel = thread_number();
    if (pixel >= search.grid.pixels.total) return;
    unsigned char own = search.start[pixel];
    bool leads_on = false;
    if (own == OPEN || own == BESIDE_SOURCE)
        search.grid.each_neighbour(pixel, [&](int other) {
            if (search.zones[other] != search.zones[pixel]) return;
            if (search.start[other] == SOURCE) own = BESIDE_SOURCE;
            leads_on |= search.start[other] == OPEN;
        });
    search.steps[pixel] = own <= BESIDE_SOURCE ? own : UNREACHED;
    if (own == BESIDE_SOURCE && leads_on) search.enqueue(pixel);
}

template <class Bits>
__global__ void search_wide(Search<Bits> search) {
    search.advance(search.front->first, search.front->beyond);
}

// One block. It moves on to the next front, and leaves one that is still to be searched.
template <class Bits>
__global__ void search_narrow(Search<Bits> search, int widest, int most_steps) {
    __shared__ int tail;
    int first, beyond = search.front->beyond;
    for (int step = 0;; step++) {
        if (threadIdx.x == 0) tail = atomicAdd(&search.front->tail, 0);
        __syncthreads();
        first = beyond, beyond = tail;
        if (first == beyond || beyond - first > widest || step == most_steps) break;
        search.advance(first, beyond);
        __syncthreads();
    }
    if (threadIdx.x == 0) search.front->first = first, search.front->beyond = beyond;
}

// A pixel whose label is not yet known holds ~(the pixel that it leads to).
template <class Bits>
__global__ void point_downhill(const int* __restrict__ markers, const Bits* __restrict__ levels,
                               const int* __restrict__ steps, Grid grid, int* __restrict__ labels) {
    const int pixel = thread_number();
    if (pixel >= grid.pixels.total) return;
    Bits least = levels[pixel];
    int fewest = steps[pixel], label = fewest == 0 ? markers[pixel] : 0;
    if (fewest > 0)
        grid.each_neighbour(pixel, [&](int other) {
            const bool is_less =
                levels[other] < least || (levels[other] == least && steps[other] < fewest);
            if (is_less && steps[other] != UNREACHED)
                least = levels[other], fewest = steps[other], label = ~other;
        });
    labels[pixel] = label;
}

// Whatever another thread writes on the way is further along the same path. A label is final, so
// it must never give way to a pointer.
__global__ void follow_pointers(volatile int* labels, int count) {
    const int pixel = thread_number();
    if (pixel >= count) return;
    int at = pixel, next = labels[pixel];
    while (next < 0) {
        const int further = labels[~next];
        atomicCAS(const_cast<int*>(labels + at), next, further);
        at = ~next, next = further;
    }
    labels[pixel] = next;
}
