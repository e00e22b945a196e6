// Values as unsigned keys in the same order. Comparing keys is exact for every dtype, whereas
// float comparisons would flush subnormals to zero.
//
// A codec's `flip` is XORed into each value. It holds the sign bit for signed integers, and
// reverses the order when a minimum is wanted.
#pragma once

#include "geometry.cuh"

template <int BYTES>
struct Register {
    using Unsigned = unsigned;
    using Signed = int;
};

template <>
struct Register<8> {
    using Unsigned = unsigned long long;
    using Signed = long long;
};

// Any function of three bits, given by its value on 0xf0, 0xcc and 0xaa, in one instruction.
template <int TABLE>
INLINE unsigned bitwise(unsigned a, unsigned b, unsigned c) {
    unsigned result;
    asm("lop3.b32 %0, %1, %2, %3, %4;" : "=r"(result) : "r"(a), "r"(b), "r"(c), "n"(TABLE));
    return result;
}

INLINE unsigned xor_and(unsigned a, unsigned b, unsigned c) { return bitwise<0x78>(a, b, c); }
INLINE unsigned long long xor_and(unsigned long long a, unsigned long long b,
                                  unsigned long long c) {
    return a ^ (b & c);
}

template <class Stored>
struct IntegerCodec {
    using Bits = Stored;
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    static constexpr bool HAS_NAN = false;
    static constexpr Bits NOT_A_NUMBER = 0;
    Key flip, outside;  // `outside` is the key of cval

    INLINE Key encode(Bits bits) const { return bits ^ flip; }
    INLINE Bits decode(Key key) const { return key ^ flip; }
    static INLINE bool is_nan(Key) { return false; }
};

// Keys start at 0 for minus infinity, so that NaN of either sign wraps around to the top.
template <class Stored>
struct FloatCodec {
    using Bits = Stored;
    using Key = typename Register<sizeof(Bits)>::Unsigned;
    static constexpr bool HAS_NAN = true;
    static constexpr Key ALL = Bits(~Key(0)), SIGN = ALL / 2 + 1;
    static constexpr Key FRACTION = (Key(1) << (sizeof(Bits) == 2   ? 10
                                                : sizeof(Bits) == 4 ? 23
                                                                    : 52)) -
                                    1;
    static constexpr Bits NOT_A_NUMBER = ALL / 2;
    Key flip, outside;

    // Negative floats fall as their bits rise. Its own inverse.
    static INLINE Key straighten(Key bits) {
        constexpr int SPARE = 8 * (sizeof(Key) - sizeof(Bits));
        const auto top = typename Register<sizeof(Bits)>::Signed(bits << SPARE);
        return xor_and(bits, Key(top >> (8 * sizeof(Key) - 1)), ALL / 2);
    }
    INLINE Key encode(Bits bits) const {
        return (straighten(bits ^ flip) + (SIGN - FRACTION)) & ALL;
    }
    INLINE Bits decode(Key key) const { return straighten((key - (SIGN - FRACTION)) & ALL) ^ flip; }
    static INLINE bool is_nan(Key key) { return key > ALL - 2 * FRACTION; }
};

// What non-maximum suppression leaves of a pixel whose window's maximum is `highest`.
template <class Codec>
INLINE typename Codec::Bits unbeaten(const Codec& codec, typename Codec::Key own,
                                     typename Codec::Key highest) {
    return Codec::is_nan(highest) ? Codec::NOT_A_NUMBER : own >= highest ? codec.decode(own) : 0;
}

// Where samples are missing, the rank among the `count` of `taps` that remain.
INLINE int scaled_rank(int rank, int count, int taps) {
    return count == taps ? rank : (2ll * rank + 1) * count / (2 * taps);
}
