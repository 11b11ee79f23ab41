// Philox4x32-10 (Salmon et al., SC11) and the functions that shape its numbers, as in
// `lattice/random.py`. Each 32-bit word sits in a 64-bit lane.
#pragma once
#include "call.h"
#include "matrix.h"

namespace tl {

template <class V>
using Bits = Vector<uint64_t, width<V>>;

// The product of the low 32 bits of each lane with a 32-bit constant.
template <class B>
TL_INLINE B wide_product(B a, uint64_t constant) {
#if !defined(TL_SCALAR) && defined(__AVX2__)
  if constexpr (sizeof(B) == 32) return B(_mm256_mul_epu32(__m256i(a), __m256i(splat<B>(constant))));
#if defined(__AVX512F__)
  if constexpr (sizeof(B) == 64) return B(_mm512_mul_epu32(__m512i(a), __m512i(splat<B>(constant))));
#endif
#endif
  return (a & 0xFFFFFFFF) * constant;
}

// One draw of a `RandomStream`. Its numbers are addressed by element, replica and block.
struct Draw {
  uint64_t key, number;

  // N calls at once, since one alone is a single chain of dependent multiplications.
  // counter(n) gives the element and the block of call n.
  template <int N, class B, class Counter>
  TL_INLINE void words(B (&w)[N][4], B replica, Counter counter) const {
    TL_EACH(n, N) {
      uint64_t block;
      counter(n, w[n][0], block);
      w[n][1] = replica, w[n][2] = splat<B>(number), w[n][3] = splat<B>(number >> 32 << 8 | block);
    }
    uint64_t k0 = key, k1 = key >> 32;
    TL_UNROLL for (int round = 0; round < 10; ++round, k0 += 0x9E3779B9, k1 += 0xBB67AE85)
      TL_EACH(n, N) {
        const B p0 = wide_product(w[n][0], 0xD2511F53), p1 = wide_product(w[n][2], 0xCD9E8D57);
        w[n][0] = p1 >> 32 ^ w[n][1] ^ k0, w[n][1] = p1;
        w[n][2] = p0 >> 32 ^ w[n][3] ^ k1, w[n][3] = p0;
      }
    TL_EACH(n, N) TL_EACH(k, 4) w[n][k] &= 0xFFFFFFFF;
  }
};

// Exact below 2^52, and unlike a cast it is one instruction before AVX-512.
template <class V>
TL_INLINE V to_double(Bits<V> n) {
  return same_bits<V>(n | 0x4330000000000000) - 0x1p52;
}

// Uniform in the open interval (0, 1), with 32 or 52 bits.
template <class V>
TL_INLINE V uniform(Bits<V> word) {
  return to_double<V>(word) * 0x1p-32 + 0x1p-33;
}
template <class V>
TL_INLINE V uniform(Bits<V> high, Bits<V> low) {
  return to_double<V>(high << 20 | low >> 12) * 0x1p-52 + 0x1p-53;
}

// The sum of coefficient(n) x^n over n < N, as two interleaved Horner chains.
template <int N, class V, class Coefficient>
TL_INLINE V power_series(V x, Coefficient coefficient) {
  static_assert(N % 2 == 0);
  const auto term = [&](int n) { return splat<V>(Element<V>(coefficient(n))); };
  const V x2 = x * x;
  V even = term(N - 2), odd = term(N - 1);
  TL_UNROLL for (int n = N - 4; n >= 0; n -= 2) even = even * x2 + term(n), odd = odd * x2 + term(n + 1);
  return odd * x + even;
}

// For positive normal x. The C library's logarithm does not work on lanes.
// 10 terms reach double precision, and 6 leave an error of 2e-11. Single precision takes 4.
template <int Terms = 10, class V>
TL_INLINE V logarithm(V x) {
  V mantissa, exponent;  // the first lies between the roots of 1/2 and of 2
  if constexpr (is_single<V>) {
    constexpr int32_t sqrt_half = 0x3F3504F3;
    const auto shifted = same_bits<Vector<int32_t, width<V>>>(x) - sqrt_half;
    mantissa = same_bits<V>((shifted & 0x007FFFFF) + sqrt_half), exponent = convert<V>(shifted >> 23);
  } else {
    constexpr uint64_t sqrt_half = 0x3FE6A09E667F3BCD, one = 0x3FF0000000000000;
    const Bits<V> shifted = same_bits<Bits<V>>(x) + (one - sqrt_half);
    mantissa = same_bits<V>((shifted & 0x000FFFFFFFFFFFFF) + sqrt_half), exponent = to_double<V>(shifted >> 52) - 1023;
  }
  const V s = (mantissa - 1) / (mantissa + 1);
  const V series = power_series<is_single<V> ? 4 : Terms>(s * s, [](int n) { return 2.0 / (2 * n + 1); });
  return exponent * Element<V>(0.6931471805599453) + s * series;
}

// exp(i angle) for |angle| <= pi, or <= `small_angle` if Small.
constexpr double small_angle = 1.25;
template <bool Small = false, class V>
TL_INLINE Complex<V> phase(V angle) {
  const auto taylor = [](int order) {
    double term = 1;
    TL_EACH(k, 23) if (k < order) term /= k + 1;
    return order / 2 % 2 ? -term : term;
  };
  const V half = angle / 2;
  const V sine = half * power_series<is_single<V> ? 6 : Small ? 8 : 10>(half * half, [&](int n) { return taylor(2 * n + 1); });
  const V cosine = power_series<is_single<V> || Small ? 8 : 12>(half * half, [&](int n) { return taylor(2 * n); });
  return {1 - 2 * sine * sine, 2 * sine * cosine};
}

// exp(2 pi i (u - 1/2)) for u in (0, 1).
template <class V>
TL_INLINE Complex<V> random_phase(V u) {
  return phase(Element<V>(6.283185307179586) * (u - Element<V>(0.5)));
}

// The random numbers of the links U_mu at some sites.
template <class V>
struct LinkRandom {
  using B = Bits<Wide<V>>;
  Draw draw;
  B links[parts<V>], replica;

  template <class S>
  TL_INLINE LinkRandom(const S& site, int mu)
      : draw{uint64_t(site.call.key), uint64_t(site.call.number)}, replica(splat<B>(site.call.replicas[site.replica])) {
    TL_EACH(part, parts<V>) links[part] = part_of<B>(site.here.sites, part) + uint64_t(mu * site.volume);
  }

  // The words of N blocks, each for every part of the lanes in turn.
  template <int N>
  TL_INLINE void blocks(int first, B (&words)[N][4]) const {
    draw.words(words, replica, [&](int n, B& element, uint64_t& block) {
      element = links[n % parts<V>], block = first + n / parts<V>;
    });
  }

  // Those words as uniform numbers. Single precision may round one up to 1.
  template <int N>
  TL_INLINE void uniforms(int first, V (&numbers)[N][4]) const {
    B words[N * parts<V>][4];
    blocks(first, words);
    TL_EACH(n, N) TL_EACH(k, 4) {
      const auto wide = [&](int part) { return uniform<Wide<V>>(words[n * parts<V> + part][k]); };
      numbers[n][k] = from_parts<V>(wide(0), wide(parts<V> - 1));
    }
  }
};

}  // namespace tl
