// Neighbours in a stack that has no frame. backends/grids.py defines walls and steps.
#pragma once

#include "geometry.cuh"

inline constexpr unsigned FIRST_IN_ROW = 1, LAST_IN_ROW = 2;

struct Step {
    int offset;
    unsigned blocked;
};

INLINE unsigned walls_of(int index, int length) {
    return unsigned(index == 0) | unsigned(index == length - 1) << 1;
}

struct Grid {
    const Step* steps;  // in raster order, so the first half leads back
    int count;
    Extent pixels;

    INLINE unsigned walls(const Position& at) const {
        return walls_of(at.x, pixels.width.value) | walls_of(at.y, pixels.height.value) << 2 |
               walls_of(at.z, pixels.depth.value) << 4;
    }
    INLINE unsigned walls(int pixel) const { return walls(pixels.position(pixel)); }

    template <class Visit>
    INLINE void each_neighbour(int pixel, unsigned walls, int steps_taken, Visit visit) const {
#pragma unroll 1
        for (int i = 0; i < steps_taken; i++)
            if (!(walls & steps[i].blocked)) visit(pixel + steps[i].offset);
    }
    template <class Visit>
    INLINE void each_neighbour(int pixel, Visit visit) const {
        each_neighbour(pixel, walls(pixel), count, visit);
    }
};

// Shares the numbers from `first` up to `beyond` among the threads of a launch of any size.
template <class Visit>
INLINE void each_of(int first, int beyond, Visit visit) {
#pragma unroll 1
    for (int i = first + thread_number(); i < beyond; i += gridDim.x * blockDim.x) visit(i);
}
