// The lane types: a vector of sites on a CPU, a plain scalar in a CUDA thread.
#pragma once
#include "standard.h"

// The N of SU(N). Each N is a library of its own.
#ifndef TL_COLOURS
#define TL_COLOURS 3
#endif

#if defined(__CUDACC__)
#define TL_INLINE __device__ __forceinline__
#if TL_COLOURS <= 3
#define TL_CALLED __device__ __forceinline__
#else  // the matrices do not fit a thread's registers, and inlined products would take hours to compile
#define TL_CALLED __device__ __noinline__
#endif
#define TL_UNROLL _Pragma("unroll")
#define TL_SCALAR 1
#else
#define TL_INLINE inline __attribute__((always_inline))
// Matrices live in L1 on a CPU anyway, and calls keep the hot loops inside the micro-op cache.
#define TL_CALLED __attribute__((noinline))
#define TL_UNROLL _Pragma("GCC unroll 32")
#endif

#if !defined(TL_SCALAR) && defined(__AVX2__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define TL_REGISTER_BYTES 64
#elif defined(__AVX__)
#define TL_REGISTER_BYTES 32
#else
#define TL_REGISTER_BYTES 16
#endif
#ifndef TL_VECTOR_BYTES
#define TL_VECTOR_BYTES TL_REGISTER_BYTES
#endif

// The threads of a GPU that share a vector of a packed field.
#ifndef TL_THREAD_LANES
#define TL_THREAD_LANES 1
#endif

namespace tl {

constexpr int colours = TL_COLOURS, thread_lanes = TL_THREAD_LANES;

// A number of a field, as a scalar lane reads or writes it. The tests count memory transactions here.
template <class T>
TL_INLINE T& in_memory(T* address) {
#ifdef TL_ON_ACCESS
  TL_ON_ACCESS(address);
#endif
  return *address;
}

template <class T, int W>
struct VectorOf;
template <class T>
struct VectorOf<T, 1> {
  using type = T;
};
#ifdef TL_SCALAR
template <class T>
constexpr int native_width = 1;
#else
template <class T, int W>
struct VectorOf {
  typedef T type __attribute__((vector_size(W * sizeof(T))));
};
template <class T>
constexpr int native_width = TL_VECTOR_BYTES / sizeof(T);
#endif
template <class T, int W>
using Vector = typename VectorOf<T, W>::type;

template <class V>
constexpr bool is_scalar = std::is_arithmetic_v<V>;

template <class V>
TL_INLINE auto lane(const V& v, int l) {
  if constexpr (is_scalar<V>) return v;
  else return v[l];
}
template <class V>
using Element = decltype(lane(std::declval<V>(), 0));
template <class V>
constexpr int width = sizeof(V) / sizeof(Element<V>);

template <class V>
constexpr bool is_single = sizeof(Element<V>) == sizeof(float);

template <class V>
TL_INLINE void set_lane(V& v, int l, Element<V> x) {
  if constexpr (is_scalar<V>) v = x;
  else v[l] = x;
}

template <class V>
TL_INLINE V splat(Element<V> x) {
  return x - V{};
}

template <class To, class From>
TL_INLINE To convert(const From& v) {
  if constexpr (is_scalar<From>) return static_cast<To>(v);
#ifndef TL_SCALAR
  else return __builtin_convertvector(v, To);
#endif
}

template <class To>
TL_INLINE To read(const void* address) {
  if constexpr (is_scalar<To>) return *static_cast<const To*>(address);
  To value;
  memcpy(&value, address, sizeof(To));
  return value;
}

template <class To, class From>
TL_INLINE To same_bits(const From& v) {
  To value;
  memcpy(&value, &v, sizeof(To));
  return value;
}

// A vector of floats is worked on in double precision as two parts, each of them Wide.
template <class V>
constexpr int parts = is_scalar<V> ? 1 : sizeof(double) / sizeof(Element<V>);
template <class V>
using Wide = Vector<double, width<V> / parts<V>>;

template <class Part, class V>
TL_INLINE Part part_of(const V& v, int part) {
  using Narrow = Vector<Element<V>, width<Part>>;
  return convert<Part>(read<Narrow>(reinterpret_cast<const char*>(&v) + part * sizeof(Narrow)));
}

template <class V, class Part>
TL_INLINE void set_part(V& v, int part, const Part& value) {
  const auto narrow = convert<Vector<Element<V>, width<Part>>>(value);
  memcpy(reinterpret_cast<char*>(&v) + part * sizeof(narrow), &narrow, sizeof(narrow));
}

template <class V, class Part>
TL_INLINE V from_parts(const Part& first, const Part& last) {
  V whole;
  set_part(whole, 0, first), set_part(whole, parts<V> - 1, last);
  return whole;
}

template <class Mask>
TL_INLINE bool any(const Mask& mask) {
  bool found = false;
  TL_UNROLL for (int l = 0; l < width<Mask>; ++l) found |= lane(mask, l) != 0;
  return found;
}

template <class V>
TL_INLINE V square_root(V v) {
  V root{};
  TL_UNROLL for (int l = 0; l < width<V>; ++l) set_lane(root, l, std::sqrt(lane(v, l)));
  return root;
}

}  // namespace tl
