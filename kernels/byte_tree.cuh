// The component tree of one byte of the keys: within tiles in shared memory, then across the seams.
//
// A filter finds its result one byte at a time, from the top, so that no chain has more than 256
// levels. Pixels whose results agree so far form a class, and have a tree of their own.
#pragma once

#include "forest.cuh"
#include "grid.cuh"
#include "keys.cuh"

inline constexpr int TILE = 2048;

template <class Bits>
struct Trial {
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    const Bits* keys;
    Bits* found;  // the bytes of the result so far
    int shift;

    INLINE bool is_first() const { return shift == 8 * (sizeof(Bits) - 1); }
    INLINE Key lowest(int pixel) const { return is_first() ? 0 : Key(found[pixel]) << 8; }
    // A pixel's class, followed by the byte of the highest level that it reaches in that class.
    INLINE Key operator()(int pixel) const {
        return sizeof(Bits) == 1 ? keys[pixel]
                                 : min(Key(keys[pixel]) >> shift, lowest(pixel) | 255);
    }
    INLINE Vertex vertex(int pixel) const {
        return GlobalForest::vertex((*this)(pixel) & 255, pixel);
    }
};

// The sides of a tile are powers of two.
struct Tiling {
    Extent tiles;
    int y_shift, z_shift;

    INLINE Position corner(int tile) const {
        const Position at = tiles.position(tile);
        return {at.image, at.z * (TILE >> z_shift), at.y << (z_shift - y_shift), at.x << y_shift};
    }
    INLINE Offset place(int cell) const {
        return {cell >> z_shift, (cell & ((1 << z_shift) - 1)) >> y_shift,
                cell & ((1 << y_shift) - 1)};
    }
};

INLINE int pixel_at(const Extent& pixels, int image, int z, int y, int x) {
    return ((image * pixels.depth.value + z) * pixels.height.value + y) * pixels.width.value + x;
}

// The walls of an edge's two ends, for `is_needed`. One along a row has no parallel beside it.
INLINE unsigned sides_of(Step step, unsigned walls) {
    return step.blocked == FIRST_IN_ROW ? FIRST_IN_ROW | LAST_IN_ROW : walls;
}

// A block for each tile. `steps` lead back within a tile, and those along rows come first.
template <class Bits>
__global__ void grow_tiles(Trial<Bits> trial, Extent pixels, Tiling tiling,
                           const Step* __restrict__ steps, int step_count, Vertex* links) {
    using Key = typename Trial<Bits>::Key;
    using Local = Forest<volatile unsigned, unsigned>;
    constexpr unsigned char BEYOND = 0xff;
    __shared__ Bits states[TILE];
    __shared__ unsigned char walls[TILE];
    __shared__ volatile unsigned local_links[TILE];
    const Local tree{local_links};
    const Position corner = tiling.corner(blockIdx.x);
    const int origin = pixel_at(pixels, corner.image, corner.z, corner.y, corner.x);
    const int depth = min(pixels.depth.value - corner.z, TILE >> tiling.z_shift);
    const int height = min(pixels.height.value - corner.y, 1 << (tiling.z_shift - tiling.y_shift));
    const int width = min(pixels.width.value - corner.x, 1 << tiling.y_shift);
    const auto pixel_of = [&](Offset at) { return origin + pixel_at(pixels, 0, at.z, at.y, at.x); };
    const auto state = [&](int cell) { return Key(states[cell]); };
    const auto vertex = [&](int cell) { return Local::vertex(states[cell] & 255, cell); };

    for (int cell = threadIdx.x; cell < TILE; cell += blockDim.x) {
        const Offset at = tiling.place(cell);
        const bool is_inside = at.z < depth && at.y < height && at.x < width;
        const unsigned own =
            walls_of(at.x, width) | walls_of(at.y, height) << 2 | walls_of(at.z, depth) << 4;
        walls[cell] = is_inside ? own : BEYOND;
        states[cell] = is_inside ? trial(pixel_of(at)) : 0;
        local_links[cell] = NOTHING;
    }
    // Each direction finds the chains of those before it whole, and so has less to zip.
    for (int i = 0; i < step_count; i++) {
        __syncthreads();
        const Step step = steps[i];
#pragma unroll 1
        for (int cell = threadIdx.x; cell < TILE; cell += blockDim.x) {
            if (walls[cell] & step.blocked) continue;
            const int other = cell + step.offset;
            const unsigned sides = sides_of(step, walls[cell] | walls[other]);
            if (is_needed(state, cell, other, sides)) tree.connect(vertex(cell), vertex(other));
        }
    }
    __syncthreads();
#pragma unroll 1
    for (int cell = threadIdx.x; cell < TILE; cell += blockDim.x) {
        if (walls[cell] == BEYOND) continue;
        unsigned target = local_links[cell];
        Vertex link = NOTHING;
        if (target != NOTHING) {
            tree.to_root(target);
            link = GlobalForest::vertex(Local::level(target),
                                        pixel_of(tiling.place(Local::index(target))));
        }
        links[pixel_of(tiling.place(cell))] = link;
    }
}

struct Seam {
    int cell;
    Step step;
};

// A thread for each tile and each of the steps that lead back out of one.
template <class Bits>
__global__ void join_seams(Trial<Bits> trial, Grid grid, Tiling tiling,
                           const Seam* __restrict__ seams, Divisor seam_count, Vertex* links) {
    int tile = thread_number();
    const Seam seam = seams[seam_count.split(tile)];
    if (tile >= tiling.tiles.total) return;
    const Position corner = tiling.corner(tile);
    const Offset place = tiling.place(seam.cell);
    const Position at{corner.image, corner.z + place.z, corner.y + place.y, corner.x + place.x};
    const Extent& pixels = grid.pixels;
    if (at.z >= pixels.depth.value || at.y >= pixels.height.value || at.x >= pixels.width.value)
        return;
    const unsigned walls = grid.walls(at);
    if (walls & seam.step.blocked) return;
    const int pixel = pixel_at(pixels, at.image, at.z, at.y, at.x),
              other = pixel + seam.step.offset;
    const unsigned sides = sides_of(seam.step, walls | grid.walls(other));
    if (is_needed(trial, pixel, other, sides))
        GlobalForest{links}.connect(trial.vertex(pixel), trial.vertex(other));
}
