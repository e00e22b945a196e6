// Resizing and picking. Channels stay interleaved.
#include "loads_and_stores.cuh"

// For each new index along an axis, the `count` old ones that it reads, and their weights.
template <class Real>
struct Taps {
    const int* sources;
    const Real* weights;
    int count, old_length;
};

template <class Real>
struct alignas(2 * sizeof(Real)) RowTap {
    Real weight;
    int start;  // negative for a row outside
};

// A thread owns ROWS pixels down a column, so it reads each tap across once for all of them. A
// warp's threads have the same rows, and share the taps down. Here a pixel has CHANNELS elements,
// and a column of the taps across has `column_pixels` of those.
template <class Source, class Result, class Real, int ROWS, int CHANNELS>
__global__ void resize_planes(Source source, Extent warps, int height, int width,
                              Divisor column_pixels, Taps<Real> down, Taps<Real> across,
                              Real outside, Result result) {
    __shared__ RowTap<Real> of_warps[LOOP_THREADS / WARP][ROWS];
    RowTap<Real>* row_taps = of_warps[threadIdx.x / WARP];
    const int number = unsigned(thread_number()) / WARP;
    if (number >= warps.total) return;
    const Position warp = warps.position(number);
    const int top = warp.y * ROWS, pixel = warp.x * WARP + lane_number();
    const int pixels = width * column_pixels.value;
    const int old_length = across.old_length * column_pixels.value * CHANNELS;
    int column = min(pixel, pixels - 1);
    const int within = column_pixels.split(column);
    const size_t first_down = size_t(min(top + lane_number(), height - 1)) * down.count;
    Real totals[ROWS][CHANNELS] = {};
#pragma unroll 1
    for (size_t j = first_down; j < first_down + down.count; j++) {
        __syncwarp();  // the last taps have been used
        if (lane_number() < ROWS) {
            const int y = down.sources[j];
            const int start = (warp.image * down.old_length + y) * old_length;
            row_taps[lane_number()] = {down.weights[j], y < 0 ? OUTSIDE : start};
        }
        __syncwarp();
#pragma unroll 1
        for (size_t i = size_t(column) * across.count; i < size_t(column + 1) * across.count; i++) {
            const int x = (across.sources[i] * column_pixels.value + within) * CHANNELS;
            const Real weight_across = across.weights[i];
#pragma unroll
            for (int row = 0; row < ROWS; row++) {
                const RowTap<Real> tap = row_taps[row];
                const Real weight = tap.weight * weight_across;
                if (weight == 0) continue;
                if ((tap.start | x) < 0) {
#pragma unroll
                    for (int c = 0; c < CHANNELS; c++) totals[row][c] += weight * outside;
                    continue;
                }
                const long long at = tap.start + x;
#pragma unroll
                for (int c = 0; c < CHANNELS; c++) totals[row][c] += weight * source(at + c);
            }
        }
    }
    if (pixel >= pixels) return;
#pragma unroll
    for (int row = 0; row < ROWS && top + row < height; row++) {
        const long long at = ((warp.image * height + top + row) * pixels + pixel) * CHANNELS;
#pragma unroll
        for (int c = 0; c < CHANNELS; c++) result(at + c, totals[row][c]);
    }
}

// A thread owns an element. All axes but the last count as the rows of an image.
template <class Source, class Result>
__global__ void pick_pixels(Source source, int height, int width, Extent outputs,
                            const int* __restrict__ rows, const int* __restrict__ columns,
                            typename Source::Value outside, Result result) {
    if (thread_number() >= outputs.total) return;
    const auto [image, row, column, channel] = outputs.position(thread_number());
    const int y = rows[row], x = columns[column];
    const int at = ((image * height + y) * width + x) * outputs.width.value + channel;
    result(thread_number(), (x | y) < 0 ? outside : source(at));
}
