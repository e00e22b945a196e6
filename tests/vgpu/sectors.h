// Counts the 32-byte sectors that each load of a warp fetches, and the bytes of them that it uses.
//
// Threads do not run in step here. The n-th time that each lane loads at one place in the code is
// taken as one request. A request in which all lanes want the same is a broadcast, and left out.
#pragma once
#include <algorithm>
#include <map>
#include <tuple>
#include <unordered_map>
#include <vector>

#include "abi.h"

constexpr u64 SECTOR = 32;

struct Load {
    const void* site;
    u64 address;
    u32 size;
};

inline void count_sectors(std::vector<Load>* lanes, u32 count, u64& fetched, u64& used) {
    std::vector<std::tuple<const void*, u32, u64, u32>> loads;  // site, turn, address, size
    for (u32 lane = 0; lane < count; lane++) {
        std::unordered_map<const void*, u32> turns;
        for (const Load& load : lanes[lane])
            loads.emplace_back(load.site, turns[load.site]++, load.address, load.size);
        lanes[lane].clear();
    }
    std::sort(loads.begin(), loads.end());
    loads.erase(std::unique(loads.begin(), loads.end()), loads.end());
    for (size_t first = 0, last; first < loads.size(); first = last) {
        u64 sectors = 0, bytes = 0, latest = ~0ull;
        for (last = first; last < loads.size(); last++) {
            const auto [site, turn, address, size] = loads[last];
            if (site != std::get<0>(loads[first]) || turn != std::get<1>(loads[first])) break;
            sectors += address / SECTOR != latest, bytes += size, latest = address / SECTOR;
        }
        if (last - first > 1) fetched += sectors * SECTOR, used += bytes;
    }
}
