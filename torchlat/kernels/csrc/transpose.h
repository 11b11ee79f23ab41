// Moves 3x3 matrices between torch's layout (one after another) and lanes (one matrix a lane).
#pragma once
#include "lanes.h"

#if !defined(TL_SCALAR) && defined(__has_builtin)
#if __has_builtin(__builtin_shufflevector)
#define TL_SHUFFLE 1
#endif
#endif

namespace tl {

constexpr int reals_per_link = 18;

#ifdef TL_SHUFFLE
// A piece is 16 bytes of one matrix. A vector is filled with pieces of different lanes straight
// from memory, so that only cheap shuffles within 16 bytes remain.
template <class T>
constexpr int piece_size = 16 / sizeof(T);

template <class V, size_t... I>
TL_INLINE auto join(V low, V high, std::index_sequence<I...>) {
  return __builtin_shufflevector(low, high, I...);
}

template <size_t First, class V, size_t... I>
TL_INLINE auto slice(V v, std::index_sequence<I...>) {
  return __builtin_shufflevector(v, v, (First + I)...);
}

template <int W, class T>
TL_INLINE Vector<T, W> read_pieces(T* const* links, int offset) {
  if constexpr (W == piece_size<T>) return read<Vector<T, W>>(links[0] + offset);
  else
    return join(read_pieces<W / 2>(links, offset), read_pieces<W / 2>(links + W / 2, offset),
                std::make_index_sequence<W>());
}

template <int W, class T>
TL_INLINE void write_pieces(T* const* links, int offset, Vector<T, W> v) {
  if constexpr (W == piece_size<T>) memcpy(links[0] + offset, &v, 16);
  else {
    constexpr auto half = std::make_index_sequence<W / 2>();
    write_pieces<W / 2>(links, offset, slice<0>(v, half));
    write_pieces<W / 2>(links + W / 2, offset, slice<W / 2>(v, half));
  }
}

// Alternates runs of `Run` elements of a and b, from the lower or upper half of each piece.
template <int Run, int Half, class V, size_t... I>
TL_INLINE V interleave(V a, V b, std::index_sequence<I...>) {
  constexpr size_t n = piece_size<Element<V>>;
  return __builtin_shufflevector(
      a, b, (I / n * n + Half * n / 2 + I % n / (2 * Run) * Run + I % Run + I / Run % 2 * width<V>)...);
}

template <class V, int N>
TL_INLINE void transpose_pieces(V (&rows)[N]) {
  constexpr auto all = std::make_index_sequence<width<V>>();
  const V a = interleave<1, 0>(rows[0], rows[1], all), b = interleave<1, 1>(rows[0], rows[1], all);
  if constexpr (N == 2) {
    rows[0] = a, rows[1] = b;
  } else {
    const V c = interleave<1, 0>(rows[2], rows[3], all), d = interleave<1, 1>(rows[2], rows[3], all);
    rows[0] = interleave<2, 0>(a, c, all), rows[1] = interleave<2, 1>(a, c, all);
    rows[2] = interleave<2, 0>(b, d, all), rows[3] = interleave<2, 1>(b, d, all);
  }
}
#endif

// Calls put(k, vector) for the first `Reals` numbers k of the W matrices.
template <int W, int Reals, class T, class Put>
TL_INLINE void gather(T* const* links, Put put) {
#ifdef TL_SHUFFLE
  if constexpr (constexpr int n = piece_size<T>; W >= n) {
    TL_UNROLL for (int k = 0; k < Reals; k += n) {
      const int offset = k + n > Reals ? Reals - n : k;  // the last piece may overlap
      Vector<T, W> rows[n];
      TL_UNROLL for (int r = 0; r < n; ++r) rows[r] = read_pieces<W>(links + r, offset);
      transpose_pieces(rows);
      TL_UNROLL for (int r = k - offset; r < n; ++r) put(offset + r, rows[r]);
    }
    return;
  }
#endif
  TL_UNROLL for (int k = 0; k < Reals; ++k) {
    Vector<T, W> v{};
    TL_UNROLL for (int l = 0; l < W; ++l) set_lane(v, l, links[l][k]);
    put(k, v);
  }
}

template <int W, class T, class Get>
TL_INLINE void scatter(T* const* links, Get get) {
#ifdef TL_SHUFFLE
  if constexpr (constexpr int n = piece_size<T>; W >= n) {
    TL_UNROLL for (int k = 0; k < reals_per_link; k += n) {
      const int offset = k + n > reals_per_link ? reals_per_link - n : k;
      Vector<T, W> rows[n];
      TL_UNROLL for (int r = 0; r < n; ++r) rows[r] = get(offset + r);
      transpose_pieces(rows);
      TL_UNROLL for (int r = 0; r < n; ++r) write_pieces<W>(links + r, offset, rows[r]);
    }
    return;
  }
#endif
  TL_UNROLL for (int k = 0; k < reals_per_link; ++k) {
    const Vector<T, W> v = get(k);
    TL_UNROLL for (int l = 0; l < W; ++l) links[l][k] = lane(v, l);
  }
}

}  // namespace tl
