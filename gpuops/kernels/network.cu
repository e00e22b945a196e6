// Ranks, extrema and suppression in small windows, by a selection network in registers.
//
// A thread owns a block of outputs and loads the patch under their windows, once. `Network` is
// generated for the window and the rank. It gives the sizes, and `select` and `highest`, which map
// a patch to each output's wanted key and greatest key. No sample may be missing.
#include "keys.cuh"

template <class Codec, class Network, bool SUPPRESS>
__global__ void select_by_network(const typename Codec::Bits* __restrict__ source, Volume volume,
                                  Extent blocks, Codec codec,
                                  typename Codec::Bits* __restrict__ result) {
    using Key = typename Codec::Key;
    constexpr int ROWS = Network::ROWS, COLUMNS = Network::COLUMNS;
    constexpr int DEPTH = Network::DEPTH, HEIGHT = Network::HEIGHT, WIDTH = Network::WIDTH;
    constexpr Offset BEFORE = {Network::FRONT, Network::ABOVE, Network::LEFT};
    if (thread_number() >= blocks.total) return;
    const Position block = blocks.position(thread_number());
    const int top = block.y * ROWS, left = block.x * COLUMNS;

    int zs[DEPTH], ys[HEIGHT], xs[WIDTH], any_outside = 0;
    const auto fold_all = [&](auto& indices, int first, int length) {
        constexpr int COUNT = sizeof(indices) / sizeof(int);
#pragma unroll
        for (int i = 0; i < COUNT; i++) indices[i] = first + i;
        if (first >= 0 && first + COUNT <= length) return;
#pragma unroll
        for (int i = 0; i < COUNT; i++)
            any_outside |= indices[i] = fold(first + i, length, volume.mode);
    };
    fold_all(zs, block.z - BEFORE.z, volume.depth);
    fold_all(ys, top - BEFORE.y, volume.height);
    fold_all(xs, left - BEFORE.x, volume.width);

    Key patch[DEPTH][HEIGHT][WIDTH];
    const auto for_each_cell = [&](auto visit) {
#pragma unroll
        for (int cell = 0; cell < DEPTH * HEIGHT * WIDTH; cell++) {
            const int k = cell / WIDTH / HEIGHT, j = cell / WIDTH % HEIGHT, i = cell % WIDTH;
            visit(patch[k][j][i], zs[k], ys[j], xs[i]);
        }
    };
    // Positions outside read element 0 at first, so that the loads need no branches.
    for_each_cell([&](Key& key, int z, int y, int x) {
        const auto* row = source + volume.row(block.image, max(z, 0), max(y, 0));
        key = codec.encode(row[max(x, 0)]);
    });
    if (any_outside < 0) {
        for_each_cell(
            [&](Key& key, int z, int y, int x) { key = (z | y | x) < 0 ? codec.outside : key; });
    }

    Key chosen[ROWS * COLUMNS];
    Network::select(patch, chosen);
    if constexpr (Codec::HAS_NAN && !Network::SELECTS_HIGHEST) {
        if (Codec::is_nan(Network::highest_of_all(patch))) {
            Key highest[ROWS * COLUMNS];
            Network::highest(patch, highest);
#pragma unroll
            for (int i = 0; i < ROWS * COLUMNS; i++)
                chosen[i] = Codec::is_nan(highest[i]) ? highest[i] : chosen[i];
        }
    }

    const int corner = volume.row(block.image, block.z, top) + left;
#pragma unroll
    for (int j = 0; j < ROWS; j++) {
        if (top + j >= volume.height) break;

        auto* row = result + corner + j * volume.width;
#pragma unroll
        for (int i = 0; i < COLUMNS; i++) {
            if (i > 0 && left + i >= volume.width) break;
            const Key key = chosen[j * COLUMNS + i];
            const Key own = patch[BEFORE.z][BEFORE.y + j][BEFORE.x + i];
            row[i] = SUPPRESS ? unbeaten(codec, own, key) : codec.decode(key);
        }
    }
}
