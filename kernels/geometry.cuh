// Indexing and borders. A launch covers fewer than 2**31 elements, so every index is an int.
#pragma once

#define INLINE __device__ __forceinline__

inline constexpr int WARP = 32;
inline constexpr unsigned WHOLE_WARP = 0xffffffffu;
inline constexpr int OUTSIDE = -1;

enum Mode { REFLECT, MIRROR, NEAREST, WRAP, CONSTANT, IGNORE };

// A number to divide by, with the multiplier that stands in for the GPU's slow division.
struct Divisor {
    int value;
    unsigned multiplier, shift;

    // Divides a non-negative `number` in place, and returns the remainder.
    INLINE int split(int& number) const {
        const int whole = number;
        number = (__umulhi(whole, multiplier) + whole) >> shift;
        return whole - number * value;
    }
};

struct Position {
    int image, z, y, x;
};

// Counts along the axes of a stack: of pixels, of tiles or of the cells of a padded copy.
struct Extent {
    int total;
    Divisor depth, height, width;

    INLINE Position position(int number) const {
        const int x = width.split(number), y = height.split(number), z = depth.split(number);
        return {number, z, y, x};
    }
};

struct Volume {
    int depth, height, width;
    Mode mode;

    INLINE int row(int image, int z, int y) const {
        return ((image * depth + z) * height + y) * width;
    }
};

struct Offset {
    int z, y, x;
};

INLINE int thread_number() { return blockIdx.x * blockDim.x + threadIdx.x; }
INLINE int lane_number() { return threadIdx.x % WARP; }
INLINE bool is_within(int index, int length) { return unsigned(index) < unsigned(length); }

// The index that a position on an extended axis copies, or OUTSIDE.
INLINE int fold(int index, int length, Mode mode) {
    if (is_within(index, length)) return index;
    if (mode >= CONSTANT) return OUTSIDE;
    if (mode == NEAREST || length == 1) return index < 0 ? 0 : length - 1;
    const unsigned beyond = index < 0 ? ~index : index - length;
    if (mode == WRAP) return index < 0 ? length - 1 - beyond % length : beyond % length;
    const unsigned repeats_edge = mode == REFLECT, period = 2 * (length - 1 + repeats_edge);
    unsigned inward = (beyond + 1 - repeats_edge) % period;
    if (inward >= unsigned(length)) inward = period - repeats_edge - inward;
    return index < 0 ? inward : length - 1 - inward;
}

// The index of the element that a position of an extended image copies, or OUTSIDE.
INLINE int locate(const Volume& volume, int image, int z, int y, int x) {
    z = fold(z, volume.depth, volume.mode);
    y = fold(y, volume.height, volume.mode);
    x = fold(x, volume.width, volume.mode);
    return (z | y | x) < 0 ? OUTSIDE : volume.row(image, z, y) + x;
}
