// Between values and their ordered keys, for kernels that read each many times.
#include "keys.cuh"

template <class Codec>
__global__ void encode_keys(const typename Codec::Bits* __restrict__ values, int count, Codec codec,
                            typename Codec::Bits* __restrict__ keys) {
    constexpr auto MINUS_ZERO = typename Codec::Bits(1) << (8 * sizeof(*values) - 1);
    const int i = thread_number();
    if (i < count)
        keys[i] = codec.encode(Codec::HAS_NAN && values[i] == MINUS_ZERO ? 0 : values[i]);
}

template <class Codec>
__global__ void decode_keys(typename Codec::Bits* keys, int count, Codec codec) {
    const int i = thread_number();
    if (i < count) keys[i] = codec.decode(keys[i]);
}
