// Updates of single links, as in `samplers/_sweeps.py`.
#pragma once
#include "paths.h"
#include "random.h"
#ifndef __CUDACC__
#include "lines.h"
#endif

namespace tl {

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
template <class V>
TL_INLINE auto draw_su2(const LinkRandom<V>& random, int subgroup, V alpha, Quaternion<V>& x) {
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

// The same for lanes of any precision. Those that fail get x = 0.
template <class S, class V = typename S::V>
TL_CALLED Quaternion<V> draw_su2(const S& site, int mu, int subgroup, V alpha) {
  Quaternion<V> x;
  for (int part = 0; part < parts<V>; ++part) {
    Quaternion<Wide<V>> drawn;
    const auto found = draw_su2(LinkRandom<Wide<V>>(site, mu, part), subgroup, part_of<Wide<V>>(alpha, part), drawn);
    set_part(x.a.re, part, found ? drawn.a.re : Wide<V>{}), set_part(x.a.im, part, found ? drawn.a.im : Wide<V>{});
    set_part(x.b.re, part, found ? drawn.b.re : Wide<V>{}), set_part(x.b.im, part, found ? drawn.b.im : Wide<V>{});
  }
  return x;
}

template <bool HeatBath>
struct SubgroupUpdate {
  template <class S, class V>
  static TL_CALLED void apply(const S& site, int mu, Element<V> beta_third, bool backwards,
                              const Matrix<V>& staples, Matrix<V>& __restrict u) {
    Matrix<V> w = mul<NA>(u, staples);
    for (int turn = 0; turn < 3; ++turn) {
      const int subgroup = backwards ? 2 - turn : turn;
      const int i = subgroup / 2, j = subgroup == 0 ? 1 : 2;
      // The adjoint of twice the SU(2) part of w.
      Quaternion<V> v{conj(w(i, i)) + w(j, j), conj(w(j, i)) - w(i, j)};
      const V size2 = norm(v.a) + norm(v.b);
      auto changes = size2 > 0;
      Quaternion<V> r;
      V factor;
      if constexpr (HeatBath) {
        const V size = square_root(size2);
        r = draw_su2(site, mu, subgroup, beta_third * size);
        changes = changes && norm(r.a) + norm(r.b) > 0;
        r = r * v, factor = 1 / size;
      } else {
        r = v * v, factor = 1 / size2;
      }
      factor = changes ? factor : V{};
      r = {factor * r.a, factor * r.b};
      r.a.re = changes ? r.a.re : splat<V>(1);
      rotate_rows(u, i, j, r);
      if (turn < 2) rotate_rows(w, i, j, r);
    }
    reunitarize(u);
  }
};

// Close to the element of SU(3) that is nearest to x.
template <class V>
TL_INLINE Matrix<V> nearest_in_group(Matrix<V> x) {
  using T = Element<V>;
  scale(x, square_root(3 / inner(x, x).re));
  for (int iteration = 0; iteration < 3; ++iteration) {  // Newton and Schulz
    Matrix<V> factor = mul<AN>(x, x);
    scale(factor, splat<V>(-0.5));
    TL_EACH(i, 3) factor(i, i).re += T(1.5);
    assign(x, mul(x, factor));
  }
  Matrix<V> special = copy_of(x);
  complete(special);
  Complex<V> turn = {splat<V>(2), V{}};  // 2 + det x has about a third of the phase of det x
  TL_EACH(j, 3) add_product<true>(turn, special(2, j), x(2, j));
  TL_EACH(k, 6) x.entry[k] = conj(turn) * x.entry[k];
  reunitarize(x);
  return x;
}

// U -> W U^dagger W, accepted on the change of the action.
struct Reflection {
  template <class S, class V>
  static TL_CALLED void apply(const S& site, int mu, Element<V> beta_third, bool,
                              const Matrix<V>& staples, Matrix<V>& __restrict u) {
    const Matrix<V> w = nearest_in_group(staples);
    Matrix<V> reflected = mul<NN, 2>(mul<NA, 2>(w, u), w);
    reunitarize(reflected);
    V threshold;
    for (int part = 0; part < parts<V>; ++part) {
      Bits<Wide<V>> words[1][4];
      LinkRandom<Wide<V>>(site, mu, part).blocks(0, words);
      set_part(threshold, part, logarithm(uniform<Wide<V>>(words[0][0])));
    }
    const V gain = beta_third * (inner(staples, reflected).re - inner(staples, u).re);
    assign_where(u, threshold <= gain, reflected);
  }
};

// Updates in place the links U_mu of one colour, or with `lines` the whole lines that they begin.
// `backwards` reverses the order of the subgroups, and that within a line.
template <class Update>
struct Sweep {
  TL_ARGUMENTS((links), (beta, c1), (mu, backwards, lines))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links);
    const int mu = call.integer[Integer::mu];
    const bool backwards = call.integer[Integer::backwards];
    const auto update = [&](const S& at, const Matrix<V>& staples) {
      Matrix<V> u = copy_of(*links.load(mu, at.here));
      Update::apply(at, mu, Element<V>(call.real[Real::beta] / 3), backwards, staples, u);
      links.store(mu, at.here, u);
    };
#ifndef __CUDACC__
    if (call.integer[Integer::lines]) return sweep_line(site, links, mu, call.real[Real::c1], backwards, update);
#endif
    update(site, unitary_staples(site, links, mu, call.real[Real::c1]));
  }
};
struct HeatBath : Sweep<SubgroupUpdate<true>> {};
struct Overrelax : Sweep<SubgroupUpdate<false>> {};
struct Reflect : Sweep<Reflection> {};

}  // namespace tl
