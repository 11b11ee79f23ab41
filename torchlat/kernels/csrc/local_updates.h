// Cabibbo-Marinari heat bath and overrelaxation, as in `samplers/heatbath.py`.
#pragma once
#include "dynamics.h"

namespace tl {

template <class S, class F, class V = typename S::V>
TL_INLINE Matrix<V> plaquette_staples(const S& site, const F& links, int mu) {
  const auto ahead = site.hop(mu, 1);
  Matrix<V> sum = zero<V>();
  for (int nu = 0; nu < 4; ++nu) {
    if (nu == mu) continue;
    const auto above = site.here + site.hop(nu, 1), below = site.here + site.hop(nu, -1);
    add_mul<NA>(sum, mul(links.load(nu, site.here), links.load(mu, above)), links.load(nu, site.here + ahead));
    add_mul<AN>(sum, links.load(nu, below), mul(links.load(mu, below), links.load(nu, below + ahead)));
  }
  return sum;
}

// c0 (plaquette staples) + c1 (rectangle staples), over c1. The rectangles that reach past an end
// of the link are summed before the link they all share is multiplied on.
template <class S, class F, class V = typename S::V>
TL_INLINE Matrix<V> improved_staples(const S& site, const F& links, int mu, double c0_over_c1) {
  const auto ahead = site.hop(mu, 1), two_ahead = site.hop(mu, 2), behind = site.hop(mu, -1);
  Matrix<V> sum = zero<V>(), past_end = zero<V>(), before_start = zero<V>();
  for (int nu = 0; nu < 4; ++nu) {
    if (nu == mu) continue;
    {
      const auto here = site.here, above = here + site.hop(nu, 1);
      const auto a = links.load(nu, here), b = links.load(mu, above), c = links.load(nu, here + ahead);
      Matrix<V> top = mul<NA>(mul(links.load(nu, above), links.load(mu, here + site.hop(nu, 2))),
                              links.load(nu, above + ahead));
      add_scaled(top, c0_over_c1, *b);
      add_mul<NA>(sum, mul(a, top), c);
      add_mul<NA>(past_end, mul(mul(a, b), links.load(mu, above + ahead)), links.load(nu, here + two_ahead));
      add_mul(before_start, links.load(nu, here + behind), mul(links.load(mu, above + behind), mul<NA>(b, c)));
    }
    {
      const auto below = site.here + site.hop(nu, -1), bottom = site.here + site.hop(nu, -2);
      const auto a = links.load(nu, below), b = links.load(mu, below), c = links.load(nu, below + ahead);
      Matrix<V> top = mul<AN>(links.load(nu, bottom), mul(links.load(mu, bottom), links.load(nu, bottom + ahead)));
      add_scaled(top, c0_over_c1, *b);
      add_mul<AN>(sum, a, mul(top, c));
      add_mul(past_end, mul(mul<AN>(a, b), links.load(mu, below + ahead)), links.load(nu, below + two_ahead));
      add_mul<AN>(before_start, links.load(nu, below + behind), mul(links.load(mu, below + behind), mul(b, c)));
    }
  }
  add_mul<NA>(sum, past_end, links.load(mu, site.here + ahead));
  add_mul<AN>(sum, links.load(mu, site.here + behind), before_start);
  return sum;
}

// The matrix ((a, b), (-b*, a*)), a multiple of an element of SU(2).
template <class V>
struct Quaternion {
  Complex<V> a, b;
  friend TL_INLINE Quaternion operator*(const Quaternion& p, const Quaternion& q) {
    return {p.a * q.a - p.b * conj(q.b), p.a * q.b + p.b * conj(q.a)};
  }
};

template <class V>
TL_INLINE void rotate_rows(Matrix<V>& m, int i, int j, const Quaternion<V>& r) {
  TL_EACH(k, 3) {
    Complex<V> upper = r.a * m(i, k), lower = conj(r.a) * m(j, k);
    add_product(upper, r.b, m(j, k));
    add_product<true>(lower, {-r.b.re, -r.b.im}, m(i, k));
    m(i, k) = upper, m(j, k) = lower;
  }
}

constexpr int heat_bath_attempts = 6;
constexpr double weak_coupling_from = 0.86;

// Draws x from the Haar measure times exp(alpha x0). Lanes whose attempts all fail are left false.
template <class S, class V>
TL_INLINE auto draw_su2(const LinkRandom<S>& random, int subgroup, V alpha, Quaternion<V>& x) {
  const int first = subgroup * (heat_bath_attempts + 1);
  Bits<V> opening[2][4], w[1][4];
  random.blocks(first, opening);
  TL_EACH(k, 4) w[0][k] = opening[1][k];
  auto found = alpha < V{};
  V x0{};
  for (int attempt = 1;; random.blocks(first + ++attempt, w)) {
    const V u = uniform<V>(w[0][0]), cosine = random_phase(uniform<V>(w[0][1])).re,
            log_v = logarithm(uniform<V>(w[0][2])), test = uniform<V>(w[0][3]);
    V trial = 1 + (logarithm(u) + cosine * cosine * log_v) / alpha;  // Kennedy and Pendleton
    auto passes = 2 * test * test <= 1 + trial;
    if (const auto strong = alpha < weak_coupling_from; any(strong)) {
      trial = strong ? square_root(u) * cosine : trial;
      passes = strong ? log_v <= alpha * (trial - 1) : passes;
    }
    x0 = passes && !found ? trial : x0;
    found = found || passes;
    if (attempt == heat_bath_attempts || !any(!found)) break;
  }
  const V length2 = (1 - x0) * (1 + x0), z = 2 * uniform<V>(opening[0][0]) - 1;
  x = {{x0, square_root(length2) * z},
       square_root(length2 * (1 - z) * (1 + z)) * random_phase(uniform<V>(opening[0][1]))};
  return found;
}

// Updates in place the links U_mu of one colour. data: U in double precision. real: beta, c1. integer[2]: mu.
template <bool HeatBath>
struct SubgroupUpdate : InDouble {
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0);
    const int mu = call.integer[2];
    const double beta = call.real[0], c1 = call.real[1];
    Matrix<V> staples =
        c1 == 0 ? plaquette_staples(site, links, mu) : improved_staples(site, links, mu, (1 - 8 * c1) / c1);
    if (c1 != 0) scale(staples, splat<V>(c1));
    Matrix<V> u = copy_of(*links.load(mu, site.here)), w = mul<NA>(u, staples);
    TL_EACH(subgroup, 3) {
      const int i = subgroup / 2, j = subgroup == 0 ? 1 : 2;
      // The adjoint of twice the SU(2) part of w.
      Quaternion<V> v{conj(w(i, i)) + w(j, j), conj(w(j, i)) - w(i, j)};
      const V size2 = norm(v.a) + norm(v.b);
      auto changes = size2 > 0;
      Quaternion<V> r;
      V factor;
      if constexpr (HeatBath) {
        const V size = square_root(size2);
        changes = changes && draw_su2(LinkRandom(call, site, mu), subgroup, beta / 3 * size, r);
        r = r * v, factor = 1 / size;
      } else {
        r = v * v, factor = 1 / size2;
      }
      factor = changes ? factor : V{};
      r = {factor * r.a, factor * r.b};
      r.a.re = changes ? r.a.re : splat<V>(1);
      rotate_rows(u, i, j, r);
      if (subgroup < 2) rotate_rows(w, i, j, r);
    }
    reunitarize(u);
    links.store(mu, site.here, u);
  }
};
using HeatBath = SubgroupUpdate<true>;
using Overrelax = SubgroupUpdate<false>;

}  // namespace tl
