// Statistics of each window's samples. A window is a table of its taps' offsets.
#include "keys.cuh"
#include "loads_and_stores.cuh"

struct Taps {
    const Offset* offsets;
    int count;

    INLINE int place(int tap, const Volume& volume, const Position& in) const {
        const Offset step = offsets[tap];
        return locate(volume, in.image, in.z + step.z, in.y + step.y, in.x + step.x);
    }
};

// One pass of the deviation, a pixel to a thread. The first reads the image, and each later one the
// means and variances (x and y) that the one before has left.
template <class Source, class Result, class Real>
__global__ void pool_variances(Source source, const double2* __restrict__ earlier, Volume volume,
                               Extent pixels, Taps taps, double outside,
                               double2* __restrict__ pooled, Result result) {
    const int at = thread_number();
    if (at >= pixels.total) return;
    const Position in = pixels.position(at);
    double first = 0, total = 0, squares = 0;
    for (int tap = 0; tap < taps.count; tap++) {
        const int other = taps.place(tap, volume, in);
        double2 sample = {outside, 0};
        if (other != OUTSIDE) sample = earlier ? earlier[other] : double2{source(other), 0};
        if (tap == 0) first = sample.x;
        total += sample.x - first, squares += (sample.x - first) * (sample.x - first) + sample.y;
    }
    const double shift = total / taps.count, variance = squares / taps.count - shift * shift;
    if (pooled) pooled[at] = {first + shift, variance};
    if (!pooled) result(at, Real(sqrt(abs(variance))));
}

// A thread's own counts in global memory. Narrow keys are their own slots. Wider ones are hashed,
// and keep their slots until the table is cleared, so there a count starts at 1.
template <class Codec>
struct Counts {
    using Key = typename Codec::Key;
    static constexpr int IS_HASHED = sizeof(typename Codec::Bits) > 1;
    int* counts;
    Key* keys;
    int size;  // a power of two

    INLINE void clear() const {
        for (int slot = 0; slot < size; slot += 4) *(int4*)(counts + slot) = {};
    }

    INLINE int slot_of(Key key) const {
        if (!IS_HASHED) return key;
        int slot = key * 0x9e3779b97f4a7c15ull >> 32 & size - 1;
        while (counts[slot] && keys[slot] != key) slot = slot + 1 & size - 1;
        if (!counts[slot]) counts[slot] = 1, keys[slot] = key;
        return slot;
    }

    // Returns the new count.
    INLINE int add(Key key, int change) const {
        return (counts[slot_of(key)] += change) - IS_HASHED;
    }
    INLINE int operator[](Key key) const { return counts[slot_of(key)] - IS_HASHED; }
};

// Histograms that slide down strips of columns. Each thread takes one strip after another.
template <class Codec>
struct Sliding {
    using Key = typename Codec::Key;
    const typename Codec::Bits* source;
    Codec codec;
    Volume volume;
    Extent strips;
    int strip_rows, threads;
    Taps every, entering, leaving;
    Counts<Codec> all_counts;

    // Calls `take(key)` for each of the taps that is not ignored.
    template <class Take>
    INLINE void read(const Taps& taps, const Position& in, Take take) const {
        for (int tap = 0; tap < taps.count; tap++) {
            const int at = taps.place(tap, volume, in);
            if (at != OUTSIDE || volume.mode != IGNORE)
                take(at == OUTSIDE ? codec.outside : codec.encode(source[at]));
        }
    }

    // Calls `step(counts, position, index, is_first)` for each pixel.
    template <class Step>
    INLINE void run(Step step) const {
        if (thread_number() >= threads) return;
        Counts<Codec> counts = all_counts;
        counts.counts += size_t(thread_number()) * counts.size;
        counts.keys += size_t(thread_number()) * counts.size;
        for (unsigned strip = thread_number(); strip < strips.total; strip += threads) {
            Position in = strips.position(strip);
            const int top = in.y * strip_rows;
            counts.clear();
            for (in.y = top; in.y < min(top + strip_rows, volume.height); in.y++)
                step(counts, in, volume.row(in.image, in.z, in.y) + in.x, in.y == top);
        }
    }
};

// information.py describes the table.
template <class Codec, class Real>
__global__ void slide_entropy(Sliding<Codec> sliding, const long long* __restrict__ information,
                              double unit, Real* __restrict__ result) {
    long long total = 0;
    int present = 0;
    sliding.run([&](const Counts<Codec>& counts, const Position& in, int at, bool is_first) {
        const auto change = [&](int by) {
            return [&, by](typename Codec::Key key) {
                const int count = counts.add(key, by);
                total += information[count] - information[count - by], present += by;
            };
        };
        if (is_first) total = present = 0;
        if (!is_first) sliding.read(sliding.leaving, in, change(-1));
        sliding.read(is_first ? Taps(sliding.every) : Taps(sliding.entering), in, change(1));
        result[at] = (information[present] - total) / (max(present, 1) * unit);
    });
}

template <class Codec>
__global__ void slide_commonest(Sliding<Codec> sliding, typename Codec::Bits* __restrict__ result) {
    using Key = typename Codec::Key;
    Key best = 0;
    int most = 0;
    sliding.run([&](const Counts<Codec>& counts, const Position& in, int at, bool is_first) {
        const auto consider = [&](Key key, int count) {
            if (count > most || (count == most && key < best)) best = key, most = count;
        };
        if (is_first) most = 0;
        const Key best_before = best;
        const int most_before = most;
        if (!is_first) {
            sliding.read(sliding.leaving, in,
                         [&](Key key) { counts.add(key, -1), most -= key == best; });
        }
        sliding.read(is_first ? Taps(sliding.every) : Taps(sliding.entering), in,
                     [&](Key key) { consider(key, counts.add(key, 1)); });
        // No value that has not just entered can beat the best of the window before.
        const bool holds = most > most_before || (most == most_before && best <= best_before);
        if (!holds && 2 * most <= sliding.every.count)
            sliding.read(sliding.every, in, [&](Key key) { consider(key, counts[key]); });
        result[at] = most ? sliding.codec.decode(best) : sliding.source[at];
    });
}

// Gives each key of a window but NaN to `take`, with its weight. Returns whether there was a NaN.
template <class Codec, class Take>
__device__ bool read_weighted(const typename Codec::Bits* source, const Codec& codec,
                              const Volume& volume, const Position& in, const Taps& taps,
                              const int* weights, Take take) {
    bool has_nan = false;
    for (int tap = 0; tap < taps.count; tap++) {
        const int other = taps.place(tap, volume, in);
        if (other == OUTSIDE && volume.mode == IGNORE) continue;
        const typename Codec::Key key =
            other == OUTSIDE ? codec.outside : codec.encode(source[other]);
        if (Codec::is_nan(key)) {
            has_nan = true;
        } else {
            take(key, weights[tap]);
        }
    }
    return has_nan;
}

// A pixel to a thread. Each round weighs the samples on both sides of a key, and moves one of two
// bounds to the nearest sample on the median's side. That at least halves the keys between them.
template <class Codec>
__global__ void weighted_median(const typename Codec::Bits* __restrict__ source, Codec codec,
                                Volume volume, Extent pixels, Taps taps,
                                const int* __restrict__ weights, bool omit_nan,
                                typename Codec::Bits* __restrict__ result) {
    using Key = typename Codec::Key;
    const int at = thread_number();
    if (at >= pixels.total) return;
    const Position in = pixels.position(at);
    Key low = ~Key(0), high = 0;
    int total = 0;
    const bool has_nan = read_weighted(
        source, codec, volume, in, taps, weights,
        [&](Key key, int weight) { low = min(low, key), high = max(high, key), total += weight; });
    while (low < high) {
        const Key middle = low + (high - low) / 2;
        Key below = low, above = high;
        int reached = 0;
        read_weighted(source, codec, volume, in, taps, weights, [&](Key key, int weight) {
            if (key <= middle) reached += weight, below = max(below, key);
            if (key > middle) above = min(above, key);
        });
        if (2 * reached > total) high = below;
        if (2 * reached <= total) low = above;
    }
    const auto found = total ? codec.decode(low) : source[at];
    result[at] = has_nan && !omit_nan ? Codec::NOT_A_NUMBER : found;
}
