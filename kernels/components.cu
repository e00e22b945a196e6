// Labelling, and the selection of marked components, by a union-find over runs.
//
// Kernels work on a framed copy of the stack, in which rows, planes and images are parted by cells
// that belong to nothing. A neighbour is then one offset. The copy has a bit for each cell. Runs
// end where a word ends, and only their first cells take part in the union-find. So after the
// packing a thread owns a whole word, until the last launch writes the pixels.
#include "running_sum.cuh"
#include "union_find.cuh"

inline constexpr int THREADS = 256, WORDS_PER_WARP = 8;
// The root of all marked components. The parents have an entry before the first cell for it.
inline constexpr int MARK = -1;

struct Frame {
    Extent cells;
    Volume volume;

    // Calls `visit(cell, position, pixel)` for some words in a row, with a whole warp for each. A
    // gap's pixel is OUTSIDE.
    template <class Visit>
    INLINE void each_cell(Visit visit) const {
        const unsigned first = (thread_number() - lane_number()) * WORDS_PER_WARP + lane_number();
        Position in{0, 0, 0, cells.width.value};
        int line = 0, width = 0;
#pragma unroll
        for (int i = 0; i < WORDS_PER_WARP; i++, in.x += WARP) {
            const unsigned cell = first + i * WARP;
            if (in.x >= cells.width.value) {  // only a new row needs divisions
                in = cells.position(cell);
                const bool is_gap =
                    cell >= cells.total || in.z >= volume.depth || in.y >= volume.height;
                line = volume.row(in.image, in.z, in.y), width = is_gap ? 0 : volume.width;
            }
            visit(cell, in, in.x < width ? line + in.x : OUTSIDE);
        }
    }
};

// How far back the neighbours in earlier rows lie.
template <int COUNT>
struct Steps {
    int back[COUNT ? COUNT : 1];
};

// Bits for 32 cells. `chosen` first holds those that are marked, and later the roots or the result.
struct Word {
    unsigned members, starts, chosen;
};

INLINE int run_start(unsigned starts, unsigned cell) {
    return cell - __clz(starts << (~cell % WARP));
}

template <class Visit>
INLINE void each_bit(unsigned bits, Visit visit) {
#pragma unroll 1
    for (; bits; bits &= bits - 1) visit(__ffs(bits) - 1);
}

struct Unmarked {
    int unused;
    INLINE bool operator()(const Volume&, Position, int) const { return false; }
};

struct ByMarker {
    const bool* marker;
    INLINE bool operator()(const Volume&, Position, int pixel) const { return marker[pixel]; }
};

struct AtBorder {
    int axes;
    INLINE bool operator()(const Volume& volume, Position in, int) const {
        return (in.x == 0) | (in.x == volume.width - 1) |
               ((axes > 1) & ((in.y == 0) | (in.y == volume.height - 1))) |
               ((axes > 2) & ((in.z == 0) | (in.z == volume.depth - 1)));
    }
};

template <class Marks>
__global__ void pack_members(const bool* __restrict__ mask, Frame frame, Marks is_marked,
                             Word* __restrict__ words, int* __restrict__ parent) {
    if (thread_number() == 0) parent[MARK] = MARK;
    frame.each_cell([&](unsigned cell, Position in, int pixel) {
        const bool is_member = pixel != OUTSIDE && mask[pixel];
        const unsigned members = __ballot_sync(WHOLE_WARP, is_member);
        const unsigned starts = members & ~(members << 1);
        const unsigned marked =
            __ballot_sync(WHOLE_WARP, is_member && is_marked(frame.volume, in, pixel));
        if (starts >> lane_number() & 1) parent[cell] = cell;
        if (lane_number() == 0) words[cell / WARP] = {members, starts, marked};
    });
}

// The members among the 32 cells from `first` on, which may lie before the frame.
INLINE unsigned members_from(const Word* words, int first) {
    const int word = first >> 5;
    return __funnelshift_r(word < 0 ? 0 : words[word].members,
                           word < -1 ? 0 : words[word + 1].members, first);
}

template <int COUNT>
__global__ void join_runs(const Word* __restrict__ words, int count, Steps<COUNT> steps,
                          int* parent) {
    if (thread_number() >= count) return;
    const Word own = words[thread_number()];
    if (!own.members) return;
    const int first = thread_number() * WARP;
    const auto start_of = [&](unsigned cell) { return run_start(words[cell / WARP].starts, cell); };
    const unsigned to_the_left = members_from(words, first - 1);
    if (own.members & to_the_left & 1) unite(parent, first, start_of(first - 1));
#pragma unroll
    for (int i = 0; i < COUNT; i++) {
        const int other = first - steps.back[i];
        // Of the cells in which two runs touch, only the first needs to unite them.
        const unsigned touching = own.members & members_from(words, other);
        const unsigned follows = to_the_left & members_from(words, other - 1);
        each_bit(touching & ~follows, [&](int bit) {
            unite(parent, run_start(own.starts, first + bit), start_of(other + bit));
        });
    }
    each_bit(own.chosen & ~(own.chosen << 1),
             [&](int bit) { unite(parent, run_start(own.starts, first + bit), MARK); });
}

// Where only equal values join, bits cannot tell who touches. So the values get a framed copy too,
// with zeros before it, and every cell a parent.
template <class Value>
__global__ void pack_values(const Value* __restrict__ classes, Frame frame,
                            Value* __restrict__ framed, Word* __restrict__ words,
                            int* __restrict__ parent) {
    frame.each_cell([&](unsigned cell, Position, int pixel) {
        const auto value = pixel == OUTSIDE ? 0 : +classes[pixel];  // a lane exchanges whole words
        const unsigned members = __ballot_sync(WHOLE_WARP, value != 0);
        const unsigned changes =
            __ballot_sync(WHOLE_WARP, __shfl_up_sync(WHOLE_WARP, value, 1) != value) | 1;
        framed[cell] = value;
        parent[cell] = run_start(changes, cell);
        if (lane_number() == 0) words[cell / WARP] = {members, members & changes, 0};
    });
}

// Unites a cell with its earlier neighbours of equal value, unless the cell to its left does.
template <class Value, int COUNT>
__global__ void join_values(const Value* __restrict__ framed, Steps<COUNT> steps, int* parent) {
    const int cell = thread_number();
    const Value* own = framed + cell;
    if (!own[0]) return;
    const bool continues_run = own[-1] == own[0];
    if (continues_run && lane_number() == 0) unite(parent, cell, cell - 1);
#pragma unroll
    for (int i = 0; i < COUNT; i++) {
        const Value* other = own - steps.back[i];
        if (other[0] == own[0] && !(continues_run && other[-1] == own[0]))
            unite(parent, cell, cell - steps.back[i]);
    }
}

// Numbering the roots takes two launches, in which a block owns a chunk of the words.
struct Chunks {
    int length, words;

    INLINE int first() const { return blockIdx.x * length; }
    INLINE int last() const { return min(first() + length, words); }
};

// It also makes each run point straight at its root.
__global__ void count_roots(Word* words, Chunks chunks, int* parent, int* __restrict__ totals) {
    int count = 0, total;
    for (int word = chunks.first() + threadIdx.x; word < chunks.last(); word += THREADS) {
        unsigned roots = 0;
        each_bit(words[word].starts, [&](int bit) {
            const int cell = word * WARP + bit, root = find_root(parent, cell);
            parent[cell] = root;
            roots |= unsigned(root == cell) << bit;
        });
        words[word].chosen = roots;
        count += __popc(roots);
    }
    running_sum<THREADS>(count, total);
    if (threadIdx.x == 0) totals[blockIdx.x] = total;
}

// A root's parent becomes ~(the number of roots before it, in all images).
__global__ void number_roots(const Word* __restrict__ words, Chunks chunks,
                             const int* __restrict__ totals, Divisor cells_per_image, int images,
                             int* __restrict__ parent, int* __restrict__ roots_before_image) {
    int own = 0, before, total;
    for (int chunk = threadIdx.x; chunk < blockIdx.x; chunk += THREADS) own += totals[chunk];
    running_sum<THREADS>(own, before);
    for (int start = chunks.first(); start < chunks.last(); start += THREADS, before += total) {
        const int word = start + threadIdx.x;
        const unsigned roots = word < chunks.last() ? words[word].chosen : 0;
        const int up_to_here = before + running_sum<THREADS>(__popc(roots), total);
        if (word >= chunks.last()) continue;
        const auto roots_before = [&](int bit) { return up_to_here - __popc(roots >> bit); };
        each_bit(roots, [&](int bit) { parent[word * WARP + bit] = ~roots_before(bit); });
        // Back from the word's last cell, through the images that begin within the word.
        int image = word * WARP + WARP - 1;
        int bit = WARP - 1 - cells_per_image.split(image);
        for (; bit >= 0; bit -= cells_per_image.value, image--) {
            if (image < images) roots_before_image[image] = roots_before(bit);
        }
    }
}

__global__ void write_labels(const Word* __restrict__ words, const int* __restrict__ parent,
                             Frame frame, const int* __restrict__ roots_before_image,
                             int* __restrict__ labels) {
    frame.each_cell([&](unsigned cell, Position in, int pixel) {
        const Word& word = words[cell / WARP];
        int label = 0;
        if (word.members >> lane_number() & 1) {
            const int above = parent[run_start(word.starts, cell)];
            label = -(above < 0 ? above : parent[above]) - roots_before_image[in.image];
        }
        if (pixel != OUTSIDE) labels[pixel] = label;
    });
}

__global__ void choose_marked(Word* words, int count, int* parent) {
    if (thread_number() >= count) return;
    Word& own = words[thread_number()];
    unsigned marked_starts = 0;
    each_bit(own.starts, [&](int bit) {
        marked_starts |= unsigned(find_root(parent, thread_number() * WARP + bit) == MARK) << bit;
    });
    // Adding a run's first bit carries through all of it, and so clears it.
    own.chosen = own.members & ~(own.members + marked_starts);
}

__global__ void write_chosen(const Word* __restrict__ words, Frame frame,
                             bool* __restrict__ result) {
    frame.each_cell([&](unsigned cell, Position, int pixel) {
        if (pixel != OUTSIDE) result[pixel] = words[cell / WARP].chosen >> lane_number() & 1;
    });
}
