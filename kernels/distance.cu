// Distance transforms, one axis at a time (Meijster, Roerdink and Hesselink 2000).
//
// Until the end, a Euclidean cost is the squared distance, which is exact on a unit grid.
#include "ends.cuh"

enum Metric { EUCLIDEAN, CITYBLOCK, CHESSBOARD };

INLINE double infinity() { return __longlong_as_double(0x7ff0000000000000); }

template <Metric METRIC>
INLINE double combined(double cost, double length) {
    return METRIC == EUCLIDEAN   ? cost + length * length
           : METRIC == CITYBLOCK ? cost + length
                                 : max(cost, length);
}

template <Metric METRIC, class Result>
INLINE typename Result::Own finished(double cost, bool is_last) {
    return METRIC == EUCLIDEAN && is_last ? sqrt(cost) : cost;
}

// The cost of the nearest False in each row. A warp owns a row, and passes over it both ways.
template <class Source, class Result, Metric METRIC>
__global__ void scan_rows(Source mask, int rows, int width, double step, bool is_last,
                          int* __restrict__ gaps, Result result) {
    const int row = blockIdx.x * (blockDim.x / WARP) + threadIdx.x / WARP, lane = lane_number();
    if (row >= rows) return;
    const int line = row * width;
    gaps += line;
    const unsigned NONE = ~0u;
    int start = 0;
    for (int nearest = -1; start < width; start += WARP) {
        const int x = start + lane;
        const unsigned zeros = __ballot_sync(WHOLE_WARP, x < width && !mask(line + x)),
                       so_far = zeros << (WARP - 1 - lane);
        if (x < width) gaps[x] = so_far ? __clz(so_far) : nearest < 0 ? NONE : x - nearest;
        if (zeros) nearest = start + WARP - 1 - __clz(zeros);
    }
    for (int nearest = -1; (start -= WARP) >= 0;) {
        const int x = start + lane;
        const unsigned behind = x < width ? gaps[x] : NONE;
        const unsigned zeros = __ballot_sync(WHOLE_WARP, behind == 0), to_come = zeros >> lane;
        const unsigned gap = min(behind, to_come       ? __ffs(to_come) - 1
                                         : nearest < 0 ? NONE
                                                       : nearest - x);
        if (x < width)
            result(line + x,
                   finished<METRIC, Result>(
                       gap == NONE ? infinity() : combined<METRIC>(0, gap * step), is_last));
        if (zeros) nearest = start + __ffs(zeros) - 1;
    }
}

// The other axes are seen as the columns of (images, length, width), and cut into bands. The
// cheapest site never moves back as the pixel moves on, so a band needs only the sites between
// those of its two ends.
struct Bands {
    Extent all;  // its height counts the bands
    int length, rows;
    double step;
};

// The first cheapest site of each band's first pixel, searching outwards while that can pay.
template <Metric METRIC>
__global__ void find_anchors(const double* __restrict__ costs, Bands bands,
                             int* __restrict__ anchors) {
    if (thread_number() >= bands.all.total) return;
    const Position own = bands.all.position(thread_number());
    const int width = bands.all.width.value, y = own.y * bands.rows;
    costs += own.image * bands.length * width + own.x;
    double best = costs[y * width];
    int anchor = y;
    for (int gap = 1; own.y > 0 && gap <= max(y, bands.length - 1 - y); gap++) {
        const double length = gap * bands.step;
        if (combined<METRIC>(0, length) > best) break;
        const double after = y + gap < bands.length
                                 ? combined<METRIC>(costs[(y + gap) * width], length)
                                 : infinity();
        if (after < best) best = after, anchor = y + gap;
        const double earlier =
            gap <= y ? combined<METRIC>(costs[(y - gap) * width], length) : infinity();
        if (gap <= y && earlier <= best) best = earlier, anchor = y - gap;
    }
    anchors[thread_number()] = anchor;
}

// The position beyond which site j is cheaper than the earlier site i.
template <Metric METRIC>
INLINE double takeover(int i, double cost_i, int j, double cost_j, double step) {
    const double middle = 0.5 * i + 0.5 * j;
    if (METRIC == EUCLIDEAN) return middle + (cost_j - cost_i) / (2 * step * step * (j - i));
    if (METRIC == CHESSBOARD)
        return cost_j < cost_i ? min(middle, j - cost_i / step) : max(middle, i + cost_j / step);
    const double crossing = middle + (cost_j - cost_i) / (2 * step);
    return crossing < i ? -infinity() : crossing >= j ? infinity() : crossing;
}

// A thread keeps a stack of the sites that are cheapest somewhere in its band, each with the first
// pixel for which it is, and then reads it off. `stacks` has a column's length plus one entry for
// each band, since neighbouring bands share an anchor.
template <class Source, class Result, Metric METRIC>
__global__ void lower_envelope(const double* __restrict__ costs, Bands bands,
                               const int* __restrict__ anchors, bool is_last,
                               int2* __restrict__ stacks, Result result) {
    if (thread_number() >= bands.all.total) return;
    const Position own = bands.all.position(thread_number());
    const int width = bands.all.width.value, count = bands.all.height.value;
    const int top = own.y * bands.rows, bottom = min(top + bands.rows, bands.length);
    // A running maximum, so that rounding cannot make two bands' stacks overlap.
    anchors += thread_number() - own.y * width;
    int first = 0;
    for (int band = 1; band <= own.y; band++) first = max(first, anchors[band * width]);
    const int last =
        own.y + 1 < count ? max(first, anchors[(own.y + 1) * width]) : bands.length - 1;

    const int column = own.image * bands.length * width + own.x;
    costs += column;
    int2* stack =
        stacks + (size_t(own.image) * (bands.length + count) + first + own.y) * width + own.x;
    int size = 0;
    for (int site = first; site <= last; site++) {
        const double cost = costs[site * width];
        if (cost == infinity()) continue;
        double from = top;
        for (; size > 0; size--, from = top) {
            const int2 rival = stack[(size - 1) * width];
            from =
                floor(takeover<METRIC>(rival.x, costs[rival.x * width], site, cost, bands.step)) +
                1;
            if (from > rival.y) break;
        }
        if (from < bottom) stack[size++ * width] = make_int2(site, int(from));
    }
    for (int y = bottom - 1; y >= top;) {
        const int2 entry = size > 0 ? stack[--size * width] : make_int2(first, top);
        const double cost = costs[entry.x * width];
        for (; y >= entry.y; y--)
            result(column + y * width,
                   finished<METRIC, Result>(combined<METRIC>(cost, abs(y - entry.x) * bands.step),
                                            is_last));
    }
}
