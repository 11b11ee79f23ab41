// The hopping term of staggered quarks, K = D - m, as in `fermions/_hopping.py`. A U(1) lattice comes as
// T x X x 1 x 1.
#pragma once
#include "field.h"

namespace tl {

// A quark field at a site, a U(1) link, or the first two rows of an SU(3) link.
template <class V, int N>
struct Numbers {
  static constexpr int reals = 2 * N;
  Complex<V> entry[N];
  TL_INLINE const Numbers& operator*() const { return *this; }
  TL_INLINE V& real(int k) { return k % 2 ? entry[k / 2].im : entry[k / 2].re; }
  TL_INLINE const V& real(int k) const { return k % 2 ? entry[k / 2].im : entry[k / 2].re; }
};

template <class S, int N>
using NumbersField = Field<S, typename S::Real, Numbers<typename S::V, N>>;

// eta_mu / 2 for the link that starts `back` steps before the site. It changes sign where time ends.
template <class S, class V = typename S::V>
TL_INLINE V half_phase(const S& site, int mu, int back) {
  typename S::Integers odd{};
  TL_EACH(nu, 3) if (nu < mu) odd += site.x[nu];
  if (mu == 0) odd = site.x[0] == (back ? 0 : site.call.extent[0] - 1) ? odd + 1 : odd;
  return Element<V>(0.5) - convert<V>(odd & 1);
}

// A solver reads every link in every iteration, so it keeps only two rows in the cache.
struct KeepTwoRows {
  TL_ARGUMENTS((links, rows), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    for (int mu = 0; mu < 4; ++mu) {
      const auto u = Field(site, Data::links).load(mu, site.here);
      Numbers<V, 6> rows;
      TL_EACH(k, 12) rows.real(k) = (*u).real(k);
      NumbersField<S, 6>(site, Data::rows).store(mu, site.here, rows);
    }
  }
};

// target = a diagonal + b K source, for `count` quark fields. Either term may be missing, so it also
// packs and unpacks. A link has `entries` numbers. The fields that are marked as half hold one parity.
struct Hop {
  TL_ARGUMENTS((links, source, diagonal, target), (a, b), (entries, count, half_in, half_out))

  template <int Entries, bool Back, class V, int N>
  static TL_INLINE void add_hop(Numbers<V, N>& sum, V phase, const Numbers<V, Entries>& link,
                                const Numbers<V, N>& quark) {
    Matrix<V> u;
    TL_EACH(k, Entries) u.entry[k] = link.entry[k];
    if constexpr (Entries == 6) complete(u);
    TL_EACH(j, N) {
      const Complex<V> scaled = phase * quark.entry[j];
      TL_EACH(i, N) add_product<Back>(sum.entry[i], Back ? u(j, i) : u(i, j), scaled);
    }
  }

  template <int Entries, class S, class V = typename S::V>
  static TL_INLINE void apply(const Call& call, const S& site) {
    constexpr int N = Entries == 1 ? 1 : 3, dimensions = N == 1 ? 2 : 4;
    const int count = call.integer[Integer::count], half_in = call.integer[Integer::half_in];
    const NumbersField<S, Entries> links(site, Data::links, dimensions);
    const NumbersField<S, N> source(site, Data::source, count, half_in), diagonal(site, Data::diagonal, count, half_in),
        target(site, Data::target, count, call.integer[Integer::half_out]);
    for (int n = 0; n < count; ++n) {
      Numbers<V, N> ahead{}, behind{};
      if (source) TL_EACH(mu, dimensions) {
        const auto next = site.here + site.hop(mu, 1), last = site.here + site.hop(mu, -1);
        add_hop<Entries, false>(ahead, half_phase(site, mu, 0), *links.load(mu, site.here), *source.load(n, next));
        add_hop<Entries, true>(behind, half_phase(site, mu, 1), *links.load(mu, last), *source.load(n, last));
      }
      Numbers<V, N> sum;
      TL_EACH(k, 2 * N) sum.real(k) = Element<V>(call.real[Real::b]) * (ahead.real(k) - behind.real(k));
      if (diagonal) {
        const auto own = diagonal.load(n, site.here);
        TL_EACH(k, 2 * N) sum.real(k) += Element<V>(call.real[Real::a]) * (*own).real(k);
      }
      target.store(n, site.here, sum);
    }
  }

  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    const int entries = call.integer[Integer::entries];
    entries == 6 ? apply<6>(call, site) : entries == 9 ? apply<9>(call, site) : apply<1>(call, site);
  }
};

// The gradient by the links of K source, given that by the result, summed over `count` quark fields.
struct HopBackward {
  TL_ARGUMENTS((gradient, source, by_result), (), (entries, count))

  template <int N, class S, class V = typename S::V>
  static TL_INLINE void apply(const Call& call, const S& site) {
    constexpr int dimensions = N == 1 ? 2 : 4;
    const int count = call.integer[Integer::count];
    const NumbersField<S, N> source(site, Data::source, count), by_result(site, Data::by_result, count);
    for (int mu = 0; mu < dimensions; ++mu) {
      const auto next = site.here + site.hop(mu, 1);
      Numbers<V, N * N> sum{};
      for (int n = 0; n < count; ++n) {
        const auto g = by_result.load(n, site.here), g_next = by_result.load(n, next),
                   q = source.load(n, site.here), q_next = source.load(n, next);
        TL_EACH(i, N) TL_EACH(j, N) {
          add_product<false, true>(sum.entry[N * i + j], (*g).entry[i], (*q_next).entry[j]);
          add_product<false, true>(sum.entry[N * i + j], {-(*q).entry[i].re, -(*q).entry[i].im}, (*g_next).entry[j]);
        }
      }
      const V phase = half_phase(site, mu, 0);
      TL_EACH(k, N * N) sum.entry[k] = phase * sum.entry[k];
      NumbersField<S, N * N>(site, Data::gradient, dimensions).store(mu, site.here, sum);
    }
  }

  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    call.integer[Integer::entries] == 1 ? apply<1>(call, site) : apply<3>(call, site);
  }
};

}  // namespace tl
