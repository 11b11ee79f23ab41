// The staples of one link U_mu, for links on the group.
#pragma once
#include "paths.h"
#include "surroundings.h"

namespace tl {

// The loops of an action that pass a link U_mu on one side, above it in direction nu or below it.
template <bool Below, class Links, class V = typename Links::V>
struct Flank {
  using At = typename Links::At;
  static constexpr float half = Below ? -0.5f : 0.5f;  // the way to the middle of its plaquette
  const Links& links;
  const int mu, nu;
  const At out;
  int64_t beyond = 0;

  TL_INLINE Flank(const Links& links, int mu, int nu) : links(links), mu(mu), nu(nu), out(links.hop(nu, Below ? -1 : 1)) {}

  TL_INLINE auto load(int direction, const At& at, typename Links::Room& room) const { return links.load(direction, at, room, beyond); }
  // The link along mu beside `at`, and the one that leads there.
  TL_INLINE auto beside(const At& at, typename Links::Room& room) const { return load(mu, at + out, room); }
  TL_INLINE auto across(const At& at, typename Links::Room& room) const { return load(nu, Below ? at + out : at, room); }
};

template <bool Below, class Links, class Weights, class Sum>
TL_CALLED_FROM_SU3 void add_plaquette_staple(const Links& links, const Weights& weights, int mu, int nu,
                                             const typename Links::At& end, Sum& __restrict sum) {
  const Flank<Below, Links> f(links, mu, nu);
  typename Links::Room room[3];
  const auto a = f.across(links.here(), room[0]), b = f.beside(links.here(), room[1]), c = f.across(end, room[2]);
  path<Below>(a).then(b, a, b).template then<!Below>(c, c).add_to(sum, weights.plaquette(0, nu, f.half));
}

template <class Links, class Weights, class V = typename Links::V>
TL_INLINE auto plaquette_staples(const Links& links, const Weights& weights, int mu) {
  const auto end = links.here() + links.hop(mu, 1);
  auto sum = no_staples<V>(weights.plaquette(0, 0, 0));
  for (int nu = 0; nu < 4; ++nu)
    if (nu != mu) {
      add_plaquette_staple<false>(links, weights, mu, nu, end, sum);
      add_plaquette_staple<true>(links, weights, mu, nu, end, sum);
    }
  return sum;
}

// The sums of the staples of U_mu, over c1. Rectangles that reach past an end of the link lack the
// link that they all share.
template <class Sum>
struct StapleSums {
  Sum whole, past_end, before_start;
};

template <bool Below, class Links, class Weights, class Sum, class V = typename Links::V>
TL_CALLED void add_improved_staples(const Links& links, const Weights& weights, int mu, int nu, Element<V> c0_over_c1,
                                    StapleSums<Sum>& __restrict sums) {
  const Flank<Below, Links> f(links, mu, nu);
  const auto here = links.here(), ahead = links.hop(mu, 1), end = here + ahead, behind = here + links.hop(mu, -1);
  const auto far = here + links.hop(nu, Below ? -2 : 2), rung = Below ? far : here + f.out;
  typename Links::Room room[6];
  const auto a = f.across(here, room[0]), b = f.beside(here, room[1]), c = f.across(end, room[2]);
  {
    const auto next = f.beside(end, room[3]), home = f.across(here + links.hop(mu, 2), room[4]);
    const Path<V> ab = path<Below>(a).then(b);
    ab.template then<!Below>(c).add_to(sums.whole, c0_over_c1 * weights.plaquette(0, nu, f.half));
    ab.then(next).template then<!Below>(home).add_to(sums.past_end, weights.rectangle(0.5f, nu, f.half));
  }
  {
    const auto rise = f.across(behind, room[3]), before = f.beside(behind, room[4]);
    path<Below>(rise).then(before).then(b).template then<!Below>(c).add_to(sums.before_start, weights.rectangle(-0.5f, nu, f.half));
  }
  const auto up = f.load(nu, rung, room[3]), top = f.load(mu, far, room[4]), down = f.load(nu, rung + ahead, room[5]);
  path<Below>(a).template then<Below>(up).then(top).template then<!Below>(down)
      .template then<!Below>(c).add_to(sums.whole, weights.rectangle(0, nu, 2 * f.half));
}

// The paths from x to x + mu that close a loop of the action, weighted by c0 and c1.
template <class Links, class Weights, class V = typename Links::V>
TL_INLINE auto improved_staples(const Links& links, const Weights& weights, int mu, double c1) {
  const auto weight = weights.plaquette(0, 0, 0);
  StapleSums<decltype(no_staples<V>(weight))> sums{no_staples<V>(weight), no_staples<V>(weight), no_staples<V>(weight)};
  const Element<V> ratio = (1 - 8 * c1) / c1;
  for (int nu = 0; nu < 4; ++nu)
    if (nu != mu) {
      add_improved_staples<false>(links, weights, mu, nu, ratio, sums);
      add_improved_staples<true>(links, weights, mu, nu, ratio, sums);
    }
  typename Links::Room room;
  const Matrix<V> next = as_matrix(links.load(mu, links.here() + links.hop(mu, 1), room));
  const Matrix<V> last = as_matrix(links.load(mu, links.here() + links.hop(mu, -1), room));
  auto total = no_staples<V>(weight);
  const auto join = [&](Matrix<V>& joined, Matrix<V>& whole, Matrix<V>& past_end, Matrix<V>& before_start) {
    add_mul<NA>(whole, past_end, next), add_mul<AN>(whole, last, before_start);
    scale(whole, splat<V>(c1));
    assign(joined, whole);
  };
  for_parts(join, total, sums.whole, sums.past_end, sums.before_start);
  return total;
}

}  // namespace tl
