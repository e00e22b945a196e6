// Masks with a bit for each pixel, 32 to a word. packed_masks.py describes the layout.
#pragma once

#include "geometry.cuh"

struct Packing {
    int images, depth, height, width;
    Divisor pitch, plane_rows, image_planes;
    int first_row, rows;

    // Where a row of the packed array lies. In a gap, the image is OUTSIDE.
    INLINE Position position(int row) const {
        if (row < first_row) return {OUTSIDE};
        int image = row - first_row;
        const int y = plane_rows.split(image), z = image_planes.split(image);
        return {image < images && z < depth && y < height ? image : OUTSIDE, z, y, 0};
    }

    INLINE int first_pixel(const Position& in) const {
        return ((in.image * depth + in.z) * height + in.y) * width;
    }
};
