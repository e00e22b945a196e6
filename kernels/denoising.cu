// Non-local means, and one round of total variation denoising.
#include "loads_and_stores.cuh"

template <class Source, class Result, class Real>
__global__ void pad_samples(Source source, Volume volume, Extent cells, Offset before, Real outside,
                            Real* __restrict__ padded) {
    const int cell = thread_number();
    if (cell >= cells.total) return;
    const Position in = cells.position(cell);
    const int at = locate(volume, in.image, in.z - before.z, in.y - before.y, in.x - before.x);
    padded[cell] = at == OUTSIDE ? outside : source(at);
}

// The sum of a value over this lane and those after it.
template <int LANES, class Real>
INLINE Real across_lanes(Real value) {
    if constexpr (LANES == 1) {
        return value;
    } else {
        const Real half = across_lanes<LANES / 2>(value);
        const Real both = half + __shfl_down_sync(WHOLE_WARP, half, LANES / 2);
        return LANES % 2 ? both + __shfl_down_sync(WHOLE_WARP, value, LANES - 1) : both;
    }
}

// A thread owns ROWS pixels of a column, and keeps the first column of their patches in registers.
// It sums that column's squared differences, and gets the others' from the lanes after it. So a
// warp's last WIDTH - 1 lanes only help. The padded copy has room for all that they read.
template <class Source, class Result, class Real, int ROWS, int DEPTH, int HEIGHT, int WIDTH>
__global__ void patch_means(const Real* __restrict__ padded, Offset sides, Volume volume,
                            Extent warps, Offset search, Real scale, Result result) {
    if (thread_number() / WARP >= warps.total) return;
    Position in = warps.position(thread_number() / WARP);
    in.y *= ROWS, in.x = in.x * (WARP - WIDTH + 1) + lane_number();
    const int pitch = sides.x, plane = sides.y * pitch;
    const Real* corner = padded + (in.image * sides.z + in.z) * plane + in.y * pitch + in.x;
    const int middle = search.z / 2 * plane + search.y / 2 * pitch + search.x / 2;
    const int centre = DEPTH / 2 * plane + HEIGHT / 2 * pitch + WIDTH / 2;

    Real column[DEPTH][ROWS + HEIGHT - 1], own[ROWS], totals[ROWS] = {}, weights[ROWS] = {};
#pragma unroll
    for (int y = 0; y < ROWS + HEIGHT - 1; y++) {
#pragma unroll
        for (int z = 0; z < DEPTH; z++) column[z][y] = corner[middle + z * plane + y * pitch];
        if (y < ROWS) own[y] = corner[middle + centre + y * pitch];
    }

    const auto weigh = [&](const Real* other) {
        Real squares[ROWS + HEIGHT - 1] = {};
#pragma unroll
        for (int y = 0; y < ROWS + HEIGHT - 1; y++) {
#pragma unroll
            for (int z = 0; z < DEPTH; z++) {
                const Real difference = (other[z * plane + y * pitch] - column[z][y]) * scale;
                squares[y] += difference * difference;
            }
        }
#pragma unroll
        for (int row = 0; row < ROWS; row++) {
            Real sum = squares[row];
#pragma unroll
            for (int y = 1; y < HEIGHT; y++) sum += squares[row + y];
            const Real weight = exp2(-across_lanes<WIDTH>(sum));
            weights[row] += weight;
            totals[row] += weight * (other[centre + row * pitch] - own[row]);
        }
    };
    for (int z = 0; z < search.z; z++) {
        for (int y = 0; y < search.y; y++) {
#pragma unroll 1
            for (int x = 0; x < search.x; x++) {
                const int offset = z * plane + y * pitch + x;
                if (offset != middle) weigh(corner + offset);
            }
        }
    }

    if (lane_number() > WARP - WIDTH || in.x >= volume.width) return;
#pragma unroll
    for (int row = 0; row < ROWS; row++) {
        if (in.y + row < volume.height) {
            const int at = volume.row(in.image, in.z, in.y + row) + in.x;
            result(at, own[row] + totals[row] / (weights[row] + 1));
        }
    }
}

template <class Real, int AXES>
struct Field {
    Real* parts[AXES];
};

// A pixel to a thread. It works out the denoised image there and one step along each axis.
template <class Real, int AXES>
__global__ void chambolle_round(const Real* __restrict__ image, Field<const Real, AXES> field,
                                Extent pixels, Real weight, Real step, Field<Real, AXES> result) {
    const int at = thread_number();
    if (at >= pixels.total) return;
    const Position in = pixels.position(at);
    const int width = pixels.width.value, height = pixels.height.value;
    const int places[] = {in.z, in.y, in.x}, lengths[] = {pixels.depth.value, height, width};
    const int strides[] = {height * width, width, 1};
    constexpr int FIRST = 3 - AXES;

    // One step along the axis `moved`, or at the pixel itself if there is no such axis.
    const auto denoised = [&](int moved) {
        const int there = at + (moved < AXES ? strides[FIRST + moved] : 0);
        Real divergence = 0;
#pragma unroll
        for (int axis = 0; axis < AXES; axis++) {
            const Real* part = field.parts[axis] + there;
            const bool is_first = axis != moved && places[FIRST + axis] == 0;
            divergence += __ldg(part) - (is_first ? 0 : __ldg(part - strides[FIRST + axis]));
        }
        return image[there] - weight * divergence;
    };
    const Real own = denoised(AXES);
    Real slopes[AXES], squares = 0;
#pragma unroll
    for (int axis = 0; axis < AXES; axis++) {
        const bool is_last = places[FIRST + axis] + 1 == lengths[FIRST + axis];
        slopes[axis] = ((is_last ? own : denoised(axis)) - own) * step;
        squares += slopes[axis] * slopes[axis];
    }
    const Real shrinking = 1 / (1 + sqrt(squares));
#pragma unroll
    for (int axis = 0; axis < AXES; axis++)
        result.parts[axis][at] = (__ldg(field.parts[axis] + at) - slopes[axis]) * shrinking;
}
