// The bins from which a threshold is chosen.
#pragma once

#include "geometry.cuh"

// One image's row of `bins_for`. Indexing gives the edges.
struct Bins {
    double first, width, exact_count, most;

    INLINE int count() const { return exact_count ? int(exact_count) : 256; }
    INLINE double operator[](int number) const {
        const double edge = first + __dmul_rn(width, number);
        return number == count() ? max(edge, most) : edge;
    }
};
