// Moves matrices between torch's layout (one after another) and lanes (one matrix a lane).
#pragma once
#include "matrix.h"

#if !defined(TL_SCALAR) && defined(__has_builtin)
#if __has_builtin(__builtin_shufflevector)
#define TL_SHUFFLE 1
#endif
#endif

namespace tl {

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

template <class Value>
using LanesOf = decltype(+std::declval<Value>().real(0));

template <int Bytes>
TL_INLINE void prefetch(const void* address) {
  TL_EACH(line, (Bytes + 63) / 64) __builtin_prefetch(static_cast<const char*>(address) + 64 * line, 0, 2);
}

template <class Value>
TL_INLINE void prefetch_value(const Value* value) {
  prefetch<sizeof(Value)>(value);
}

// With a `Stride`, it takes only the first numbers of each site's, and prefetches nothing.
template <int Stride = 0, class Value, class T, class Integers, class V = LanesOf<Value>>
TL_CALLED void load_lanes(Value& __restrict m, T* component, Integers sites) {
  constexpr int W = width<V>, reals = Value::reals;
  T* links[W];
  TL_EACH(l, W) links[l] = component + int64_t(lane(sites, l)) * (Stride ? Stride : reals);
  if constexpr (!Stride) TL_EACH(l, W) prefetch<reals * sizeof(T)>(links[l] + W * reals);
#ifdef TL_SHUFFLE
  if constexpr (constexpr int n = piece_size<T>; W >= n && reals >= n) {
    TL_UNROLL for (int k = 0; k < reals; k += n) {
      const int offset = k + n > reals ? reals - n : k;  // the last may overlap
      Vector<T, W> rows[n];
      TL_EACH(r, n) rows[r] = read_pieces<W>(links + r, offset);
      transpose_pieces(rows);
      TL_EACH(r, n) if (offset + r >= k) m.real(offset + r) = convert<V>(rows[r]);
    }
    return;
  }
#endif
  TL_EACH(k, reals) TL_EACH(l, W) set_lane(m.real(k), l, links[l][k]);
}

template <class Value, class T, class Integers, class V = LanesOf<Value>>
TL_CALLED void store_lanes(T* component, Integers sites, const Value& m) {
  constexpr int W = width<V>, reals = Value::reals;
  T* links[W];
  TL_EACH(l, W) links[l] = component + int64_t(lane(sites, l)) * reals;
  TL_EACH(l, W) prefetch<reals * sizeof(T)>(links[l] + W * reals);
#ifdef TL_SHUFFLE
  if constexpr (constexpr int n = piece_size<T>; W >= n && reals >= n) {
    TL_UNROLL for (int k = 0; k < reals; k += n) {
      const int offset = k + n > reals ? reals - n : k;
      Vector<T, W> rows[n];
      TL_EACH(r, n) rows[r] = convert<Vector<T, W>>(m.real(offset + r));
      transpose_pieces(rows);
      TL_EACH(r, n) write_pieces<W>(links + r, offset, rows[r]);
    }
    return;
  }
#endif
  TL_EACH(k, reals) TL_EACH(l, W) links[l][k] = T(lane(m.real(k), l));
}

template <size_t Swap, class V, size_t... I>
TL_INLINE V swapped(V v, std::index_sequence<I...>) {
#ifdef TL_SHUFFLE
  return __builtin_shufflevector(v, v, (I ^ Swap)...);
#else
  return V{v[I ^ Swap]...};
#endif
}

// Lane l of the result is lane l ^ swap of m.
template <int Swap = 1, class Value, class V = LanesOf<Value>>
TL_CALLED void swap_lanes(Value& __restrict out, const Value& m, int swap) {
  if constexpr (Swap < width<V>) {
    if (swap != Swap) return swap_lanes<Swap + 1>(out, m, swap);
    TL_EACH(k, Value::reals) out.real(k) = swapped<Swap>(m.real(k), std::make_index_sequence<width<V>>());
  }
}

// The same with no call and no branch, where the CPU can permute by a vector of indices.
template <class Value, class V = LanesOf<Value>>
TL_INLINE void permute_lanes(Value& __restrict out, const Value& m, int swap) {
#if !defined(TL_SCALAR) && defined(__AVX2__)
  if constexpr (sizeof(V) == TL_REGISTER_BYTES) {
    using Words = Vector<int32_t, sizeof(V) / 4>;
    Words order{};
    TL_EACH(l, width<Words>) order[l] = l;
    order ^= swap * int(sizeof(Element<V>) / 4);
#ifdef __AVX512F__
    TL_EACH(k, Value::reals) out.real(k) = V(_mm512_permutexvar_ps(__m512i(order), __m512(m.real(k))));
#else
    TL_EACH(k, Value::reals) out.real(k) = V(_mm256_permutevar8x32_ps(__m256(m.real(k)), __m256i(order)));
#endif
    return;
  }
#endif
  swap ? swap_lanes(out, m, swap) : assign(out, m);
}

// The same for a swap along one direction, on a value that stays in registers.
template <int Swap = 1, class Value, class V = LanesOf<Value>>
TL_INLINE void cross_fold(Value& value, int swap) {
  if constexpr (Swap < width<V>) {
    if (swap != Swap) return cross_fold<2 * Swap>(value, swap);
    TL_EACH(k, Value::reals) value.real(k) = swapped<Swap>(value.real(k), std::make_index_sequence<width<V>>());
  }
}

}  // namespace tl
