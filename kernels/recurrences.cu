// Recurrences along one axis, in two launches. A line is cut into pieces, and a thread owns one.
// It first composes its steps into one. Then it takes those of the earlier pieces, and its own.
#include "keys.cuh"

// Lines are the height of `pieces`, and lie side by side along its width.
struct Lines {
    Extent pieces;
    int length, piece_length;
};

template <class Codec>
struct Clamping {
    using Bits = typename Codec::Bits;
    using State = typename Codec::Key;
    struct Step {
        State low, high;
    };
    const Bits *source, *low, *high;
    Codec codec;
    Bits* result;

    INLINE State start(int at) const { return codec.encode(source[at]); }
    INLINE Step step(int at, bool) const { return {codec.encode(low[at]), codec.encode(high[at])}; }
    INLINE void store(int at, State key) const { result[at] = codec.decode(key); }

    // NaN has the greatest keys, so only the upper bound could lose it.
    static INLINE State taken(State key, const Step& step) {
        const State raised = max(key, step.low);
        return Codec::is_nan(raised) ? raised : min(raised, step.high);
    }
    static INLINE Step composed(const Step& first, const Step& second) {
        return {taken(first.low, second), taken(first.high, second)};
    }
};

template <class Real>
struct Blending {
    using State = double;
    struct Step {
        double factor, term;
    };
    const Real* source;
    double alpha;
    Real* result;

    INLINE State start(int) const { return 0; }
    INLINE Step step(int at, bool is_first) const {
        return {alpha, (is_first ? 1 : 1 - alpha) * source[at]};
    }
    INLINE void store(int at, State value) const { result[at] = value; }

    static INLINE State taken(State value, const Step& step) {
        return step.factor * value + step.term;
    }
    static INLINE Step composed(const Step& first, const Step& second) {
        const double factor = max(first.factor * second.factor, 0x1p-1074);  // for infinities
        return {factor, taken(first.term, second)};
    }
};

// The steps of one thread.
struct Piece {
    int number, first, last, line, stride;

    INLINE Piece(const Lines& lines) : stride(lines.pieces.width.value) {
        const Position in = lines.pieces.position(thread_number());
        number = in.y, first = number * lines.piece_length;
        last = min(first + lines.piece_length, lines.length);
        line = in.image * lines.length * stride + in.x;
    }

    INLINE int at(int step) const { return line + step * stride; }
};

template <class Recurrence>
__global__ void compose_pieces(Recurrence recurrence, Lines lines,
                               typename Recurrence::Step* __restrict__ composed) {
    if (thread_number() >= lines.pieces.total) return;
    const Piece piece(lines);
    auto all = recurrence.step(piece.at(piece.first), piece.first == 0);
    for (int step = piece.first + 1; step < piece.last; step++)
        all = Recurrence::composed(all, recurrence.step(piece.at(step), false));
    composed[thread_number()] = all;
}

template <class Recurrence>
__global__ void follow_pieces(Recurrence recurrence, Lines lines,
                              const typename Recurrence::Step* __restrict__ composed) {
    if (thread_number() >= lines.pieces.total) return;
    const Piece piece(lines);
    auto state = recurrence.start(piece.at(0));
    for (int back = piece.number; back > 0; back--)
        state = Recurrence::taken(state, composed[thread_number() - back * piece.stride]);
    for (int step = piece.first; step < piece.last; step++) {
        state = Recurrence::taken(state, recurrence.step(piece.at(step), step == 0));
        recurrence.store(piece.at(step), state);
    }
}
