// The hopping term of staggered quarks, K = D - m, as in `fermions/_hopping.py`. A U(1) lattice comes as
// T x X x 1 x 1.
#pragma once
#include "field.h"

namespace tl {

template <class S, int N>
using NumbersField = Field<S, typename S::Real, Numbers<typename S::V, N>>;

template <class V>
struct Number {
  static constexpr int reals = 1;
  V value;
  TL_INLINE V& real(int) { return value; }
  TL_INLINE const V& real(int) const { return value; }
};

template <class S, class V, int N>
TL_INLINE void store_norm(const S& site, int slot, const Numbers<V, N>& quark) {
  Number<V> sum{};
  TL_EACH(i, N) sum.value += norm(quark.entry[i]);
  Field<S, typename S::Real, Number<V>>(site, slot, 1, 1).store(0, site.here, sum);
}

// eta_mu / 2 for the link that starts `back` steps before the site. It changes sign where time ends.
template <class S, class V = typename S::V>
TL_INLINE V half_phase(const S& site, int mu, int back) {
  typename S::Integers odd{};
  TL_EACH(nu, 3) if (nu < mu) odd += site.x[nu];
  if (mu == 0) odd = site.x[0] == (back ? 0 : site.call.extent[0] - 1) ? odd + 1 : odd;
  return Element<V>(0.5) - convert<V>(odd & 1);
}

// target = a diagonal + b K source, for `count` quark fields. Either term may be missing, so it also
// packs and unpacks. A link has `entries` numbers. The fields that are marked as half hold one parity.
// With `steps`, a double for each replica, that multiple of the result is added to the target. `norms` is a
// real half field that gets the target's square.
struct Hop {
  TL_ARGUMENTS((links, source, diagonal, target, steps, norms), (a, b), (entries, count, half_in, half_out))

  template <bool Back, int Entries, class V, int N>
  static TL_INLINE Numbers<V, N> times(const Numbers<V, Entries>& link, const Numbers<V, N>& quark) {
    Matrix<V> u;
    TL_EACH(k, Entries) u.entry[k] = link.entry[k];
    if constexpr (Entries == 6) complete(u);
    Numbers<V, N> result;
    TL_EACH(i, N) result.entry[i] = {-V{}, -V{}};
    TL_EACH(j, N) TL_EACH(i, N) add_product<Back>(result.entry[i], Back ? u(j, i) : u(i, j), quark.entry[j]);
    return result;
  }

  template <bool Packed, class S, class Links, class Quarks, class Sum>
  static TL_INLINE void add_hops(const S& site, const Links& links, const Quarks& source, int n, Sum& sum) {
    TL_EACH(mu, (Sum::reals == 2 ? 2 : 4)) {
      const auto next = site.here + site.hop(mu, 1), last = site.here + site.hop(mu, -1);
      Sum ahead, behind;
      if constexpr (Packed) {
        // Only quarks have their lanes swapped, and nothing is called, so the sum stays in registers.
        assign(ahead, source.unswapped(n, next));
        if (next.swap()) cross_fold(ahead, next.swap());
        ahead = times<false>(links.unswapped(mu, site.here), ahead);
        behind = times<true>(links.unswapped(mu, last), source.unswapped(n, last));
        if (last.swap()) cross_fold(behind, last.swap());
      } else {
        ahead = times<false>(*links.load(mu, site.here), *source.load(n, next));
        behind = times<true>(*links.load(mu, last), *source.load(n, last));
      }
      const auto phase = half_phase(site, mu, 0), phase_behind = half_phase(site, mu, 1);
      TL_EACH(k, Sum::reals) sum.real(k) += phase * ahead.real(k), sum.real(k) -= phase_behind * behind.real(k);
    }
  }

  template <int Entries, class S, class V = typename S::V>
  static TL_INLINE void apply(const Call& call, const S& site) {
    constexpr int N = Entries == 1 ? 1 : 3;
    const int count = call.integer[Integer::count], half_in = call.integer[Integer::half_in];
    const NumbersField<S, Entries> links(site, Data::links, N == 1 ? 2 : 4);
    const NumbersField<S, N> source(site, Data::source, count, half_in), diagonal(site, Data::diagonal, count, half_in),
        target(site, Data::target, count, call.integer[Integer::half_out]);
    for (int n = 0; n < count; ++n) {
      Numbers<V, N> sum{};
      constexpr bool may_be_packed = S::lanes > 1 && N > 1;
      if (may_be_packed && source.is_packed()) add_hops<may_be_packed>(site, links, source, n, sum);
      else if (source) add_hops<false>(site, links, source, n, sum);
      TL_EACH(k, 2 * N) sum.real(k) *= Element<V>(call.real[Real::b]);
      if (diagonal) {
        const auto own = diagonal.load(n, site.here);
        TL_EACH(k, 2 * N) sum.real(k) += Element<V>(call.real[Real::a]) * (*own).real(k);
      }
      if (call.data[Data::steps]) {
        const auto before = target.load(n, site.here);
        TL_EACH(k, 2 * N) sum.real(k) = (*before).real(k) + site.replica_weight(Data::steps) * sum.real(k);
      }
      target.store(n, site.here, sum);
      if (call.data[Data::norms]) store_norm(site, Data::norms, sum);
    }
  }

  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    const int entries = call.integer[Integer::entries];
    entries == 6 ? apply<6>(call, site) : entries == 9 ? apply<9>(call, site) : apply<1>(call, site);
  }
};

// The end of an iteration of the conjugate gradient, for the first `alive` of `count` batches of half fields:
// x += step p, and then p = keep p + add r. `factors` are those three, as doubles (batch, count, 3). `norms`
// gets the square of the first p.
struct Advance {
  TL_ARGUMENTS((links, residual, solutions, directions, factors, norms), (), (entries, count, alive))

  template <int N, class S, class V = typename S::V>
  static TL_INLINE void apply(const Call& call, const S& site) {
    const int count = call.integer[Integer::count];
    const auto r = NumbersField<S, N>(site, Data::residual, 1, 1).load(0, site.here);
    for (int n = 0; n < call.integer[Integer::alive]; ++n) {
      const auto factor = [&](int k) { return site.replica_weight(Data::factors, 3 * n + k, 3 * count); };
      const auto solutions = NumbersField<S, N>(site, Data::solutions, 1, 1).further(n * call.batch),
                 directions = NumbersField<S, N>(site, Data::directions, 1, 1).further(n * call.batch);
      const auto x = solutions.load(0, site.here), p = directions.load(0, site.here);
      Numbers<V, N> next_x, next_p;
      TL_EACH(k, 2 * N) {
        next_x.real(k) = (*x).real(k) + factor(0) * (*p).real(k);
        next_p.real(k) = factor(1) * (*p).real(k) + factor(2) * (*r).real(k);
      }
      solutions.store(0, site.here, next_x), directions.store(0, site.here, next_p);
      if (n == 0) store_norm(site, Data::norms, next_p);
    }
  }

  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    call.integer[Integer::entries] == 1 ? apply<1>(call, site) : apply<3>(call, site);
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
