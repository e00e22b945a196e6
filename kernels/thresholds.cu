// The thresholds that are read from histograms. A block owns a histogram, and each thread a stretch
// of its bins. Sums are of whole numbers, and so exact.
#include "bins.cuh"

inline constexpr double NO_SCORE = -1e300;

struct Sum {
    double before, total;  // of the bins before the thread's own, and of all
};

// Every thread of the block must call the methods.
template <int THREADS>
struct Histogram {
    const long long* counts;
    int first, last;

    INLINE Histogram(const long long* all, int columns, int bins)
        : counts(all + size_t(blockIdx.x) * columns) {
        const int stretch = (bins + THREADS - 1) / THREADS;
        first = min(int(threadIdx.x) * stretch, bins), last = min(first + stretch, bins);
    }

    INLINE double operator[](int bin) const { return counts[bin]; }

    template <class Term>
    INLINE Sum sum(Term term) const {
        __shared__ double of_warps[THREADS / WARP];
        double own = 0;
        for (int bin = first; bin < last; bin++) own += term(bin);
        double running = own;
        for (int step = 1; step < WARP; step *= 2) {
            const double earlier = __shfl_up_sync(WHOLE_WARP, running, step);
            if (lane_number() >= step) running += earlier;
        }
        if (lane_number() == WARP - 1) of_warps[threadIdx.x / WARP] = running;
        __syncthreads();  // each warp is summed
        Sum found = {running - own, 0};
        for (int warp = 0; warp < THREADS / WARP; warp++) {
            if (warp == threadIdx.x / WARP) found.before += found.total;
            found.total += of_warps[warp];
        }
        __syncthreads();  // the sums may be written again
        return found;
    }

    // The first bin of the greatest score. A thread scores its bins in rising order.
    template <class Score>
    INLINE int best(Score score) const {
        __shared__ double scores[THREADS];
        __shared__ int places[THREADS], winner;
        double greatest = NO_SCORE;
        int place = 0;
        for (int bin = first; bin < last; bin++) {
            const double own = score(bin);
            if (own > greatest) greatest = own, place = bin;
        }
        scores[threadIdx.x] = greatest, places[threadIdx.x] = place;
        __syncthreads();  // each stretch has its best
        if (threadIdx.x == 0) {
            for (int other = 1; other < THREADS; other++)
                if (scores[other] > greatest) greatest = scores[other], place = places[other];
            winner = place;
        }
        __syncthreads();  // the winner is known
        return winner;
    }

    INLINE Sum sizes() const {
        return sum([&](int bin) { return (*this)[bin]; });
    }
    INLINE Sum moments(int origin) const {
        return sum([&](int bin) { return (*this)[bin] * (bin - origin); });
    }
    INLINE int first_used() const {
        return best([&](int bin) { return counts[bin] > 0; });
    }
};

// A bin scores its variance between the classes, or for isodata 1 if it will do.
template <class Counts>
INLINE int best_split(const Counts& counts, bool is_otsu) {
    const Sum sizes = counts.sizes(), moments = counts.moments(0);
    double dark = sizes.before, moment = moments.before;
    return counts.best([&](int bin) {
        dark += counts[bin], moment += bin * counts[bin];
        const double bright = sizes.total - dark;
        const double dark_part = __dmul_rn(moment, bright);
        const double bright_part = __dmul_rn(moments.total - moment, dark);
        const double gap = bright_part - dark_part, pairs = dark * bright;
        if (pairs > 0 && is_otsu) return gap * gap / pairs;
        if (pairs > 0 && dark_part + bright_part < 2 * (bin + 1) * pairs) return 1.0;
        return bright == 0 ? 0.0 : -1.0;  // the last bin will do if there is no other
    });
}

template <int THREADS>
__global__ void split_histogram(const long long* __restrict__ counts, int bins, bool is_otsu,
                                double* __restrict__ result) {
    const int number = best_split(Histogram<THREADS>(counts, bins, bins), is_otsu);
    if (threadIdx.x == 0) result[blockIdx.x] = number;
}

template <int THREADS, class Result>
__global__ void split_bins(const long long* __restrict__ all_counts, int columns,
                           const Bins* __restrict__ bins, bool is_otsu,
                           Result* __restrict__ result) {
    const Bins own = bins[blockIdx.x];
    const Histogram<THREADS> counts(all_counts, columns, own.count());
    const int number = best_split(counts, is_otsu);
    if (threadIdx.x > 0) return;
    const bool ends_class =
        !own.exact_count && counts[number] && !counts[min(number + 1, own.count() - 1)];
    const double centre = own.first + own.width / 2 + __dmul_rn(own.width, number);
    result[blockIdx.x] = ends_class ? centre + own.width / 2 : centre;
}

// Here a thread owns one bin. The histogram is smoothed until at most two modes remain, in
// doubles, so that the same bins tie as in the definition. The result is -1 if there is one mode.
template <int THREADS>
__global__ void between_modes(const long long* __restrict__ counts, int bins, bool is_midpoint,
                              int most_smoothings, double* __restrict__ result) {
    __shared__ double smooth[THREADS + 2];
    __shared__ bool is_mode[THREADS];
    const int bin = threadIdx.x;
    double own = bin < bins ? counts[size_t(blockIdx.x) * bins + bin] : 0;
    if (bin < 2) smooth[bin * (THREADS + 1)] = 0;
    int modes;
    for (int round = 1;; round++) {
        smooth[bin + 1] = own;
        __syncthreads();  // every bin is written
        const double left = smooth[bin], right = smooth[bin + 2];
        modes = __syncthreads_count(is_mode[bin] = own > left && own >= right);
        if (modes <= 2 || round == most_smoothings) break;
        if (bin < bins) own = (left + own + right) / 3;
    }
    if (bin > 0) return;
    result[blockIdx.x] = -1;
    if (modes != 2) return;
    int first = 0, second = bins - 1, ties = 0, total = 0;
    while (!is_mode[first]) first++;
    while (!is_mode[second]) second--;
    double lowest = smooth[first + 1];
    for (int at = first; at <= second; at++) {
        if (smooth[at + 1] < lowest) lowest = smooth[at + 1], ties = total = 0;
        if (smooth[at + 1] == lowest) ties++, total += at;
    }
    result[blockIdx.x] = is_midpoint ? (first + second) / 2.0 : double(total) / ties;
}

template <class Counts>
INLINE int yen(const Counts& counts) {
    const Sum sizes = counts.sizes();
    const Sum squares = counts.sum([&](int bin) { return counts[bin] * counts[bin]; });
    double dark = sizes.before, dark_squares = squares.before;
    return counts.best([&](int bin) {
        if (counts[bin] == 0) return NO_SCORE;
        dark += counts[bin], dark_squares += counts[bin] * counts[bin];
        const double bright = sizes.total - dark, pairs = dark * bright;
        const double bright_squares = max(squares.total - dark_squares, bright);
        return bright > 0 ? pairs * pairs / (dark_squares * bright_squares) : 0;
    });
}

template <class Counts>
INLINE int triangle(const Counts& counts) {
    const int peak = counts.best([&](int bin) { return counts[bin]; }), low = counts.first_used();
    const int high = counts.best([&](int bin) { return counts[bin] > 0 ? bin : -1; });
    const int end = peak - low < high - peak ? high : low, width = abs(peak - end);
    const auto depth = [&](int bin) {
        const bool is_between = bin != peak && abs(bin - end) + abs(bin - peak) == width;
        const double line = __dmul_rn(counts[peak], abs(bin - end));
        return is_between || bin == end ? line - __dmul_rn(width, counts[bin]) : NO_SCORE;
    };
    const double deepest = depth(counts.best(depth));
    return counts.best([&](int bin) { return depth(bin) == deepest ? -abs(bin - end) : NO_SCORE; });
}

// How far the next bin in use lies, or NO_SCORE. It is negative, so that the least gap is the best.
template <class Counts>
INLINE double gap_score(const Counts& counts, int bin, int high) {
    if (counts[bin] == 0 || bin >= high) return NO_SCORE;
    int next = bin + 1;
    while (counts[next] == 0) next++;
    return bin - next;
}

// In each round, the thread whose stretch holds the level works out the next.
template <class Counts>
INLINE double li(const Counts& counts, bool is_continuous) {
    __shared__ double following;
    const int origin = counts.first_used();
    const Sum sizes = counts.sizes(), moments = counts.moments(origin);
    if (moments.total == 0) return origin;
    double tolerance = 0.5, level = moments.total / sizes.total, step;
    if (is_continuous) {
        const int high = counts.best([&](int bin) { return counts[bin] > 0 ? bin : -1; });
        const auto score = [&](int bin) { return gap_score(counts, bin, high); };
        tolerance = score(counts.best(score)) / -2;
    }
    do {
        const int split = origin + int(level);
        if (counts.first <= split && split < counts.last) {
            double size = sizes.before, moment = moments.before;
            for (int bin = counts.first; bin <= split; bin++)
                size += counts[bin], moment += counts[bin] * (bin - origin);
            const double dark = moment / size;
            const double bright = (moments.total - moment) / (sizes.total - size);
            following = dark > 0 ? (dark - bright) / log(dark / bright) : level;
        }
        __syncthreads();  // the next level is known
        step = abs(following - level), level = following;
        __syncthreads();  // every thread has read it
    } while (step > tolerance);
    return origin + level;
}

enum ReadMethod { LI, TRIANGLE, YEN };

template <int THREADS>
__global__ void read_threshold(const long long* __restrict__ all_counts, int bins,
                               ReadMethod method, bool is_continuous, double* __restrict__ result) {
    const Histogram<THREADS> counts(all_counts, bins, bins);
    double found;
    if (method == LI) found = li(counts, is_continuous);
    if (method == TRIANGLE) found = triangle(counts);
    if (method == YEN) found = yen(counts);
    if (threadIdx.x == 0) result[blockIdx.x] = found;
}

// The running sums over the bins in use, and the best score of the classes that end at each.
struct Classes {
    double *sizes, *moments, *best, *following;

    INLINE int best_start(int end, int low, int high, double& greatest) const {
        int found = low;
        greatest = NO_SCORE;
        for (int start = low; start <= min(high, end - 1); start++) {
            const double moment = moments[end] - moments[start];
            const double score = best[start] + moment * moment / (sizes[end] - sizes[start]);
            if (score > greatest) greatest = score, found = start;
        }
        return found;
    }
};

// One class is added after another. A later end never has an earlier best start, so those of two
// ends bound all between them, and the block halves the steps between the ends that it knows. The
// first row of `places` lists the bins in use, and each other holds one class's starts.
template <int THREADS>
__global__ void split_classes(const long long* __restrict__ all_counts, int bins, int splits,
                              double* sums, int* places, double* __restrict__ result) {
    const Histogram<THREADS> counts(all_counts, bins, bins);
    const int pitch = bins + 1, origin = counts.first_used();
    sums += size_t(blockIdx.x) * 4 * pitch, places += size_t(blockIdx.x) * splits * pitch;
    result += size_t(blockIdx.x) * splits;
    Classes classes = {sums, sums + pitch, sums + 2 * pitch, sums + 3 * pitch};
    const Sum used = counts.sum([&](int bin) { return counts[bin] > 0; });
    double size = counts.sizes().before, moment = counts.moments(origin).before;
    for (int bin = counts.first, end = used.before; bin < counts.last; bin++) {
        if (counts[bin] == 0) continue;
        places[end++] = bin;
        classes.sizes[end] = size += counts[bin];
        classes.moments[end] = moment += counts[bin] * (bin - origin);
        classes.best[end] = moment * moment / size;
    }
    __syncthreads();  // the sums are written

    const int count = used.total;
    for (int split = 1; split < splits && count > splits; split++) {
        int* starts = places + split * pitch;
        for (int step = 1 << (31 - __clz(count)); step; step /= 2) {
            for (int end = (2 * threadIdx.x + 1) * step; end <= count; end += 2 * THREADS * step) {
                const int low = end > step ? starts[end - step] : 1;
                const int high = end + step <= count ? starts[end + step] : count;
                starts[end] = classes.best_start(end, low, high, classes.following[end]);
            }
            __syncthreads();  // these ends bound the next
        }
        classes = {classes.sizes, classes.moments, classes.following, classes.best};
    }
    if (threadIdx.x > 0) return;
    double greatest;
    int end = count > splits ? classes.best_start(count, 1, count, greatest) : 0;
    for (int split = splits - 1; split >= 0; split--) {
        if (count <= splits) end = min(split + 1, count);
        result[split] = end ? places[end - 1] : 0;
        if (count > splits && split > 0) end = places[split * pitch + end];
    }
}
