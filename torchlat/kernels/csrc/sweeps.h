// Updates of single links, as in `samplers/_sweeps.py`.
#pragma once
#include "flanks.h"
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
  TL_EACH(k, colours) {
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
  V opening[2][4], w[1][4];
  random.uniforms(first, opening);
  TL_EACH(k, 4) w[0][k] = opening[1][k];
  auto found = alpha < V{};
  V x0{};
  for (int attempt = 1;; random.uniforms(first + ++attempt, w)) {
    const V u = w[0][0], cosine = random_phase(w[0][1]).re, log_v = logarithm(w[0][2]), test = w[0][3];
    V trial = 1 + (logarithm(u) + cosine * cosine * log_v) / alpha;  // Kennedy and Pendleton
    auto passes = 2 * test * test <= 1 + trial;
    if (const auto strong = alpha < Element<V>(weak_coupling_from); any(strong)) {
      trial = strong ? square_root(u) * cosine : trial;
      passes = strong ? log_v <= alpha * (trial - 1) : passes;
    }
    x0 = passes && !found ? trial : x0;
    found = found || passes;
    if (attempt == heat_bath_attempts || !any(!found)) break;
  }
  const V product = (1 - x0) * (1 + x0), length2 = product > 0 ? product : V{}, z = 2 * opening[0][0] - 1;
  x = {{x0, square_root(length2) * z}, square_root(length2 * (1 - z) * (1 + z)) * random_phase(opening[0][1])};
  return found;
}

template <bool HeatBath>
struct SubgroupUpdate {
  template <class S, class V>
  static TL_CALLED_FROM_SU3 void apply(const S& site, int mu, Element<V> beta_over_n, bool backwards,
                                       const Matrix<V>& staples, Matrix<V>& __restrict u) {
    Matrix<V> w = mul<NA>(u, staples);
    if constexpr (colours == 2) complete(w);  // which spares the compiler that row of the product
    for (int turn = 0; turn < off_diagonal; ++turn) {
      const int subgroup = backwards ? off_diagonal - 1 - turn : turn;
      int i = 0, j = subgroup + 1;  // the pairs of rows in their order
      TL_EACH(wraps, colours - 2) if (j >= colours) j += ++i + 1 - colours;
      // The adjoint of twice the SU(2) part of w.
      Quaternion<V> v{conj(w(i, i)) + w(j, j), conj(w(j, i)) - w(i, j)};
      const V size2 = norm(v.a) + norm(v.b);
      auto changes = size2 > 0;
      Quaternion<V> r;
      V factor;
      if constexpr (HeatBath) {
        // A link with no weight feels nothing, and is drawn from the Haar measure.
        const V size = square_root(size2);
        v.a.re = changes ? v.a.re : splat<V>(1), factor = 1 / (changes ? size : splat<V>(1));
        changes = draw_su2(LinkRandom<V>(site, mu), subgroup, beta_over_n * size, r);
        r = r * v;
      } else {
        r = v * v, factor = 1 / size2;
      }
      factor = changes ? factor : V{};
      r = {factor * r.a, factor * r.b};
      r.a.re = changes ? r.a.re : splat<V>(1);
      rotate_rows(u, i, j, r);
      if (turn + 1 < off_diagonal) rotate_rows(w, i, j, r);
    }
    reunitarize<true>(u);
  }
};

// U -> W U^dagger W, accepted on the change of the action.
struct Reflection {
  template <class S, class V>
  static TL_CALLED_FROM_SU3 void apply(const S& site, int mu, Element<V> beta_over_n, bool,
                                       const Matrix<V>& staples, Matrix<V>& __restrict u) {
    V numbers[1][4];
    LinkRandom<V>(site, mu).uniforms(0, numbers);
    const Matrix<V> w = nearest_in_group(staples);
    Matrix<V> reflected = path(w).template then<true>(u).then(w).matrix(), change;
    reunitarize<true>(reflected);
    TL_EACH(k, matrix_entries) change.entry[k] = reflected.entry[k] - u.entry[k];
    const V gain = beta_over_n * inner(staples, change).re;
    auto accepted = numbers[0][0] - 1 <= gain;  // nearly always, and the logarithm is lower still
    if (any(!accepted)) accepted = logarithm(numbers[0][0]) <= gain;
    assign_where(u, accepted, reflected);
  }
};

// Leaves a link as it is. `tally` then gets the action of its loops, and not the change of that.
struct NoUpdate {};

enum class Weights { equal, bubble, partly_open, links };

// Updates in place the links U_mu of one colour, or with `lines` the whole lines that they begin.
// `backwards` reverses the order of the subgroups, and that within a line. With weights on links, the
// change of the action is added to the site's number in `tally`, if that is given. The links of a site whose
// number in `frozen` is 1 stay as they are.
//
// A bubble that is partly open takes single links. `drops` says how far it is open in each field, or is
// NaN to leave that field alone. `tally` then follows the derivative of the action by that number.
template <class Update, Weights weighted = Weights::equal>
struct Sweep {
  TL_ARGUMENTS((links, tally, depths, drops, frozen), (beta, c1, inside, outside, plaquette_drop, rectangle_drop),
               (mu, backwards, lines, directions))
  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    if constexpr (weighted == Weights::partly_open)
      if (!(site.replica_weight(Data::drops) >= 0)) return;
#ifndef __CUDACC__
    if constexpr (S::lanes > 1 && weighted != Weights::partly_open)
      if (is_folded(call)) {
        const PackedSurroundings<S> links(site, Data::links);
        if (weighted == Weights::links && !call.integer[Integer::directions])
          return update_links<false>(call, links, EqualWeights{});
        return update_links<false>(call, links, loop_weights(call, site));
      }
#endif
    update_links<true>(call, Surroundings<S>(site, Data::links), loop_weights(call, site));
  }

  template <class S>
  static TL_INLINE auto loop_weights(const Call& call, const S& site) {
    if constexpr (weighted == Weights::equal) return EqualWeights{};
    else if constexpr (weighted == Weights::links)
      return LinkWeights<S>(site, call.integer[Integer::mu], Data::depths, Data::drops, call.integer[Integer::directions]);
    else
      return BubbleWeights<typename S::V, weighted == Weights::partly_open>(
          site, call.integer[Integer::mu], call.real[Real::inside], call.real[Real::outside], call.real[Real::plaquette_drop],
          call.real[Real::rectangle_drop], weighted == Weights::partly_open ? site.replica_weight(Data::drops) : 1);
  }

  // On a CPU, a folded lattice with rectangles is always swept by lines.
  template <bool SingleLinks, class Links, class LoopWeights, class V = typename Links::V>
  static TL_INLINE void update_links(const Call& call, const Links& links, const LoopWeights& weights) {
    const int mu = call.integer[Integer::mu];
    const bool backwards = call.integer[Integer::backwards];
    const double c1 = call.real[Real::c1];
    const auto update = [&](const auto& site, const typename Links::At& at, const auto& sums) {
      const Matrix<V>&staples = value_of(sums), &tallied = slope_or_value(sums);
      const auto beta_over_n = Element<V>(call.real[Real::beta] / colours);
      typename Links::Room room;
      const auto old = links.load(mu, at, room);
      Matrix<V> u = as_matrix(old);
      TL_EACH(k, Rows<V>::reals) prefetch_number(old, k, u.real(k));
      if constexpr (std::is_base_of_v<NoUpdate, Update>) site.add(Data::tally, -beta_over_n * inner(tallied, u).re);
      else {
        Update::apply(site, mu, beta_over_n, backwards, staples, u);
        if (call.data[Data::frozen]) assign_where(u, site.weight(Data::frozen, site.here) > 0, as_matrix(old));
        if (weighted >= Weights::partly_open && call.data[Data::tally]) {
          Matrix<V> back = as_matrix(old);
          add_scaled(back, -1, u);
          site.add(Data::tally, beta_over_n * inner(tallied, back).re);
        }
        links.store(mu, at, u);
      }
    };
#ifndef __CUDACC__
    if constexpr (weighted != Weights::partly_open)
      if (call.integer[Integer::lines]) return sweep_line(links, weights, mu, c1, backwards, update);
#endif
    const bool rectangles = SingleLinks && 1 - 8 * c1 != 1;
    update(links.site, links.here(), rectangles ? improved_staples(links, weights, mu, c1) : plaquette_staples(links, weights, mu));
  }
};
struct HeatBath : Sweep<SubgroupUpdate<true>> {};
struct Overrelax : Sweep<SubgroupUpdate<false>> {};
struct Reflect : Sweep<Reflection> {};
struct BubbleHeatBath : Sweep<SubgroupUpdate<true>, Weights::bubble> {};
struct BubbleReflect : Sweep<Reflection, Weights::bubble> {};
struct PartlyOpenHeatBath : Sweep<SubgroupUpdate<true>, Weights::partly_open> {};
struct PartlyOpenReflect : Sweep<Reflection, Weights::partly_open> {};
struct PartlyOpenAction : Sweep<NoUpdate, Weights::partly_open> {};
struct WeightedHeatBath : Sweep<SubgroupUpdate<true>, Weights::links> {};
struct WeightedOverrelax : Sweep<SubgroupUpdate<false>, Weights::links> {};
struct WeightedReflect : Sweep<Reflection, Weights::links> {};
struct WeightedAction : Sweep<NoUpdate, Weights::links> {};

}  // namespace tl
