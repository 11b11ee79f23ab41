// The staples of an action with rectangles, for a whole line of links U_mu at once.
//
// Neighbours on a line share products. With S(x) a plaquette's staple, the two rectangles that hold
// U(x) and U(x + mu) both need just S(x) S(x + mu), and the tall ones share their sides. A link then
// takes 6 products and 4 loads for each flank, in place of 11 and 10.
#pragma once
#include <vector>

#include "paths.h"

namespace tl {

// Over c1. `pair` leads from x to x + 2 mu. Neither depends on the line's own links.
template <class V>
struct LineSums {
  Matrix<V> whole, pair;
};

template <bool Below, class S, class V = typename S::V>
TL_CALLED void add_line_staples(const S& site, const Field<S>& links, int mu, int nu,
                                Element<V> c0_over_c1, LineSums<V>* __restrict sums) {
  const Flank<Below, S> f(site, links, mu, nu);
  const auto far = site.hop(nu, Below ? -2 : 2), rung = Below ? far : f.out;
  const int length = site.span(mu);
  Matrix<V> sides[2], first, later[2];
  const auto staple = [&](int k) -> Matrix<V>& { return k ? later[k % 2] : first; };

  auto at = f.here;
  Path<V> out = path<Below>(f.across(at));
  out.template then<Below>(links.load(nu, at + rung)).store(sides[0]);
  for (int k = 0; k < length; ++k) {
    const auto end = f.here + site.hop(mu, k + 1);
    const auto b = f.beside(at), c = f.across(end);
    out.then(b).template then<!Below>(c).store(staple(k));
    add_scaled(sums[k].whole, c0_over_c1, staple(k));
    if (k) path(staple(k - 1)).then(staple(k)).add_to(sums[k - 1].pair);
    const auto down = links.load(nu, end + rung), top = links.load(mu, at + far);
    Matrix<V>& side = sides[(k + 1) % 2];
    out = path<Below>(c);
    out.template then<Below>(down).store(side);
    path(sides[k % 2]).then(top).template then<true>(side).add_to(sums[k].whole);
    at = end;
  }
  if constexpr (S::lanes > 1) cross_fold(first, site.call.fold[mu]);
  path(staple(length - 1)).then(first).add_to(sums[length - 1].pair);
}

// Calls update(site, staples) along the line, in the order of `places_in_line` in `_colouring.py`.
template <class S, class Update, class V = typename S::V>
TL_INLINE void sweep_line(const S& site, const Field<S>& links, int mu, double c1, bool backwards,
                          const Update& update) {
  const int length = site.span(mu), extent = site.call.extent[mu], period = extent % 2 ? extent : extent / 2;
  static thread_local std::vector<LineSums<V>> room;
  if (int(room.size()) < length) room.resize(length);
  LineSums<V>* const sums = room.data();
  for (int k = 0; k < length; ++k) assign(sums[k].whole, zero<V>()), assign(sums[k].pair, zero<V>());

  const Element<V> ratio = (1 - 8 * c1) / c1;
  for (int nu = 0; nu < 4; ++nu)
    if (nu != mu)
      add_line_staples<false>(site, links, mu, nu, ratio, sums), add_line_staples<true>(site, links, mu, nu, ratio, sums);
  Matrix<V> before_first = copy_of(sums[length - 1].pair);
  if constexpr (S::lanes > 1) cross_fold(before_first, site.call.fold[mu]);

  S at = site;
  for (int turn = 0; turn < 3; ++turn)
    for (int k = 0; k < length; ++k) {
      const int place = period % 2 && k % period == period - 1 ? 2 : k % period % 2;
      if (place != (backwards ? 2 - turn : turn)) continue;
      Matrix<V>& staples = sums[k].whole;
      add_mul<NA>(staples, sums[k].pair, links.load(mu, site.here + site.hop(mu, k + 1)));
      add_mul<AN>(staples, links.load(mu, site.here + site.hop(mu, k - 1)), k ? sums[k - 1].pair : before_first);
      scale(staples, splat<V>(c1));
      at.here = site.here + site.hop(mu, k);
      update(at, staples);
    }
}

}  // namespace tl
