// Weighted sums and window maxima, as sweeps along lines.
//
// A thread owns SPAN outputs in a line, and loads each sample under their windows once. SPAN is
// odd, so that the threads of a warp read different banks of a staged row. A `Filter` says how
// samples are read, combined and written.
#include "keys.cuh"
#include "loads_and_stores.cuh"

inline constexpr int SPAN = 9;

// `weights` holds the taps of all runs. Those of weight 0 are not part of the window.
template <class Real>
struct WeightedSum {
    using Value = Real;
    using Output = Real;
    const Real* weights;
    Real outside;
    int centred;  // whether to sum differences from the centre, so that a constant gives exactly 0

    INLINE Real read(Real sample) const { return sample; }
    INLINE Real write(Real total) const { return total; }
    INLINE Real beyond() const { return outside; }

    template <class Line>
    INLINE void add_taps(Real (&sums)[SPAN], Line line, int length, int first_tap) const {
        Real centres[SPAN] = {}, samples[SPAN];  // sample i lives in samples[i % SPAN]
#pragma unroll
        for (int i = 0; i < SPAN - 1; i++) samples[i] = line(i);
        if (centred) {
#pragma unroll
            for (int i = 0; i < SPAN; i++) centres[i] = line(length / 2 + i);
        }
        for (int start = 0; start < length; start += SPAN) {
#pragma unroll
            for (int tap = 0; tap < SPAN; tap++) {
                if (start + tap >= length) break;
                samples[(tap + SPAN - 1) % SPAN] = line(start + tap + SPAN - 1);
                const Real weight = weights[first_tap + start + tap];
                if (weight == 0) continue;
                if (centred) {
#pragma unroll
                    for (int i = 0; i < SPAN; i++)
                        sums[i] += weight * (samples[(tap + i) % SPAN] - centres[i]);
                } else {
#pragma unroll
                    for (int i = 0; i < SPAN; i++) sums[i] += weight * samples[(tap + i) % SPAN];
                }
            }
        }
    }

    template <class Line>
    INLINE void accumulate(Real (&totals)[SPAN], Line line, int length, int first_tap) const {
        Real sums[SPAN] = {};  // of this line alone, or a large window would drift
        add_taps(sums, line, length, first_tap);
#pragma unroll
        for (int i = 0; i < SPAN; i++) totals[i] += sums[i];
    }
};

template <class Codec>
struct Maximum {
    using Input = typename Codec::Bits;
    using Value = typename Codec::Key;
    using Output = Input;
    Codec codec;

    INLINE Value read(Input bits) const { return codec.encode(bits); }
    INLINE Output write(Value key) const { return codec.decode(key); }
    INLINE Value beyond() const { return codec.outside; }

    template <class Line>
    INLINE void accumulate(Value (&highest)[SPAN], Line line, int length, int) const {
        if (length < SPAN) {
#pragma unroll 1
            for (int tap = 0; tap < length; tap++) {
#pragma unroll
                for (int i = 0; i < SPAN; i++) highest[i] = max(highest[i], line(tap + i));
            }
            return;
        }
        // All SPAN windows share a core. Each adds a part of what lies before and after that.
        Value running = 0;
#pragma unroll 6
        for (int tap = SPAN - 1; tap < length; tap++) running = max(running, line(tap));
#pragma unroll
        for (int i = SPAN - 1; i >= 0; i--) {
            if (i < SPAN - 1) running = max(running, line(i));
            highest[i] = max(highest[i], running);
        }
        running = 0;
#pragma unroll
        for (int i = 1; i < SPAN; i++) {
            running = max(running, line(length + i - 1));
            highest[i] = max(highest[i], running);
        }
    }
};

// Sums of integers. Each window gains a sample and loses one.
template <class Whole>
struct Total {
    using Value = Whole;
    using Output = Whole;
    Whole outside;

    INLINE Whole read(Whole sample) const { return sample; }
    INLINE Whole write(Whole total) const { return total; }
    INLINE Whole beyond() const { return outside; }

    template <class Line>
    INLINE void accumulate(Whole (&totals)[SPAN], Line line, int length, int) const {
        Whole running = 0;
#pragma unroll 6
        for (int tap = 0; tap < length; tap++) running += line(tap);
#pragma unroll
        for (int i = 0; i < SPAN; i++) {
            if (i > 0) running += line(length + i - 1) - line(i - 1);
            totals[i] += running;
        }
    }
};

// Part of a window: `length` samples down a column, from an offset to the pixel.
struct Run {
    Offset start;
    int length, first_tap;
};

// Any window, as a list of runs. Neighbouring threads own neighbouring columns.
template <class Source, class Result, class Filter>
__global__ void sweep_columns(Source source, Volume volume, Extent spans,
                              const Run* __restrict__ runs, int run_count, Filter filter,
                              Result result) {
    if (thread_number() >= spans.total) return;
    const Position own = spans.position(thread_number());
    const int top = own.y * SPAN;
    typename Filter::Value totals[SPAN] = {};
#pragma unroll 1
    for (int number = 0; number < run_count; number++) {
        const Run run = runs[number];
        const int head = locate(volume, own.image, own.z + run.start.z, 0, own.x + run.start.x);
        const int first = top + run.start.y;
        if (head != OUTSIDE && first >= 0 && first + run.length + SPAN - 1 <= volume.height) {
            const long long column = head + first * volume.width, pitch = volume.width;
            filter.accumulate(
                totals, [&](int i) { return filter.read(source(column + i * pitch)); }, run.length,
                run.first_tap);
        } else {
            const auto extended = [&](int i) {
                const int y = fold(first + i, volume.height, volume.mode);
                return (head | y) < 0 ? filter.beyond()
                                      : filter.read(source(head + y * volume.width));
            };
            filter.accumulate(totals, extended, run.length, run.first_tap);
        }
    }
    long long column = volume.row(own.image, own.z, top) + own.x;
#pragma unroll
    for (int i = 0; i < SPAN; i++, column += volume.width) {
        if (top + i < volume.height) result(column, filter.write(totals[i]));
    }
}

// A window along the last axis. Think of all rows, each with its border, laid end to end with a
// `pitch`. A block stages a piece of that line, whatever the rows' width, and sends its outputs
// back through the stage, so that both loads and stores are coalesced.
template <class Source, class Result, class Filter, int THREADS>
__global__ void __launch_bounds__(THREADS)
    sweep_rows(Source source, int rows, int width, Mode mode, Divisor pitch, int before, int length,
               Filter filter, Result result) {
    using Value = typename Filter::Value;
    extern __shared__ unsigned long long shared[];
    Value* stage = reinterpret_cast<Value*>(shared);
    const int start = blockIdx.x * THREADS * SPAN;

    const auto put = [&](int cell) {
        int row = start + cell;
        const int x = fold(pitch.split(row) - before, width, mode);
        stage[cell] =
            x == OUTSIDE || row >= rows ? filter.beyond() : filter.read(source(row * width + x));
    };
#pragma unroll
    for (int i = 0; i < SPAN; i++) put(threadIdx.x + i * THREADS);
#pragma unroll 1
    for (int i = threadIdx.x; i < length - 1; i += THREADS) put(THREADS * SPAN + i);
    __syncthreads();  // the piece is staged

    Value totals[SPAN] = {};
    Value* own = stage + threadIdx.x * SPAN;
    filter.accumulate(totals, [&](int i) { return own[i]; }, length, 0);
    __syncthreads();  // no thread needs the samples any more
#pragma unroll
    for (int i = 0; i < SPAN; i++) own[i] = totals[i];
    __syncthreads();  // the outputs are staged

#pragma unroll
    for (int i = 0; i < SPAN; i++) {
        const int cell = threadIdx.x + i * THREADS;
        int row = start + cell;
        const int x = pitch.split(row);
        if (x < width && row < rows) result(row * width + x, filter.write(stage[cell]));
    }
}

// Both axes of a plane in one launch. A block stages a tile with its halo, sweeps down it into a
// second stage, sweeps along that back into the first, and stores from there, coalesced. `pitch`
// counts the elements of a staged row, and WIDTH the pixels of a tile.
template <class Source, class Result, class Filter, int SPANS_DOWN, int WIDTH, int CHANNELS>
__global__ void sweep_planes(Source source, Volume volume, Extent tiles, Divisor pitch,
                             int taps_down, int taps_across, Filter down, Filter across,
                             Result result) {
    using Value = typename Filter::Value;
    constexpr int HEIGHT = SPANS_DOWN * SPAN, ROW = WIDTH * CHANNELS;
    extern __shared__ unsigned long long shared[];
    Value* weights = reinterpret_cast<Value*>(shared);
    Value *sums = weights + taps_down + taps_across, *samples = sums + HEIGHT * pitch.value;
    const Position tile = tiles.position(blockIdx.x);
    const int top = tile.y * HEIGHT, left = tile.x * WIDTH;
    const int plane = volume.row(tile.image, tile.z, 0);

    for (int i = threadIdx.x; i < taps_down + taps_across; i += blockDim.x)
        weights[i] = i < taps_down ? down.weights[i] : across.weights[i - taps_down];
    down.weights = weights, across.weights = weights + taps_down;
    // A tile at the image's end leaves out the spans that lie beyond it.
    const int height = min(HEIGHT, volume.height - top), spans_down = (height + SPAN - 1) / SPAN;
    const int width = min(WIDTH, volume.width - left);
    const int columns = ((width + SPAN - 1) / SPAN * SPAN + taps_across - 1) * CHANNELS;
    const int rows = spans_down * SPAN + taps_down - 1, above = top - taps_down / 2;
    const int row_length = volume.width * CHANNELS;
#pragma unroll 1
    for (int item = threadIdx.x; item < SPANS_DOWN * pitch.value; item += blockDim.x) {
        int row = item;
        const unsigned element = pitch.split(row);
        if (element >= columns) continue;
        const int x = fold(left - taps_across / 2 + element / CHANNELS, volume.width, volume.mode);
        const int head = (plane + x) * CHANNELS + element % CHANNELS;
        Value* cell = samples + item;
        if ((x | above) >= 0 && above + rows <= volume.height) {
            const int last = head + (above + rows) * row_length;
#pragma unroll 1
            for (int at = head + (above + row) * row_length; at < last;
                 at += SPANS_DOWN * row_length, cell += SPANS_DOWN * pitch.value)
                *cell = source(at);
        } else {
#pragma unroll 1
            for (; row < rows; row += SPANS_DOWN, cell += SPANS_DOWN * pitch.value) {
                const int y = fold(above + row, volume.height, volume.mode);
                *cell = (x | y) < 0 ? down.beyond() : source(head + y * row_length);
            }
        }
    }
    __syncthreads();  // the tile and the weights are staged

#pragma unroll 1
    for (int item = threadIdx.x; item < spans_down * pitch.value; item += blockDim.x) {
        int span = item;
        const int element = pitch.split(span), first = span * SPAN * pitch.value + element;
        if (element >= columns) continue;
        Value totals[SPAN] = {};
        down.add_taps(
            totals, [&](int i) { return samples[first + i * pitch.value]; }, taps_down, 0);
#pragma unroll
        for (int i = 0; i < SPAN; i++) sums[first + i * pitch.value] = totals[i];
    }
    __syncthreads();  // the sums down are staged, and no thread needs the samples any more

#pragma unroll 1
    for (unsigned item = threadIdx.x; item < height * (ROW / SPAN); item += blockDim.x) {
        const unsigned row = item / (ROW / SPAN), span = item % (ROW / SPAN);
        if (span / CHANNELS * SPAN >= width) continue;
        const int first = span / CHANNELS * SPAN * CHANNELS + span % CHANNELS;
        const Value* line = sums + row * pitch.value + first;
        Value totals[SPAN] = {};
        across.add_taps(totals, [&](int i) { return line[i * CHANNELS]; }, taps_across, 0);
#pragma unroll
        for (int i = 0; i < SPAN; i++) samples[row * ROW + first + i * CHANNELS] = totals[i];
    }
    __syncthreads();  // the outputs are staged

#pragma unroll 1
    for (unsigned item = threadIdx.x; item < spans_down * ROW; item += blockDim.x) {
        const int row = item / ROW * SPAN, element = item % ROW;
        if (element >= width * CHANNELS) continue;
        const int first = (plane + left) * CHANNELS + (top + row) * row_length + element;
#pragma unroll
        for (int i = 0; i < SPAN; i++) {
            if (row + i < height)
                result(first + i * row_length, samples[(row + i) * ROW + element]);
        }
    }
}

// A long window down the columns, at a cost that does not grow with it (van Herk; Gil and Werman).
// A thread owns `length` outputs. Each of their windows is a suffix of the first and a prefix of
// what follows. `suffixes` has the shape of the result.
template <class Source, class Result, class Codec>
__global__ void long_maximum(Source source, Volume volume, Extent spans, int before, int length,
                             Codec codec, typename Codec::Bits* suffixes, Result result) {
    if (thread_number() >= spans.total) return;
    const Position own = spans.position(thread_number());
    const int top = own.y * length, head = volume.row(own.image, own.z, 0) + own.x;
    const int outputs = min(length, volume.height - top);
    const auto sample = [&](int i) {
        const int y = fold(top - before + i, volume.height, volume.mode);
        return y == OUTSIDE ? codec.outside : codec.encode(source(head + y * volume.width));
    };
    const int first = head + top * volume.width;
    typename Codec::Key running = 0;
    for (int i = length - 1; i >= 0; i--) {
        running = max(running, sample(i));
        if (i < outputs) suffixes[first + i * volume.width] = codec.decode(running);
    }
    running = 0;
    for (int i = 0; i < outputs; i++) {
        const int at = first + i * volume.width;
        result(at, codec.decode(max(running, codec.encode(suffixes[at]))));
        running = max(running, sample(length + i));
    }
}

// Turns window maxima into the result of non-maximum suppression.
template <class Source, class Result, class Codec>
__global__ void keep_unbeaten(Source source, const typename Codec::Bits* __restrict__ highest,
                              int count, Codec codec, Result result) {
    const int at = thread_number();
    if (at < count)
        result(at, unbeaten(codec, codec.encode(source(at)), codec.encode(highest[at])));
}
