// The staples of an action with rectangles, for a whole line of links U_mu at once.
//
// Neighbours on a line share products. With S(x) a plaquette's staple, the two rectangles that hold
// U(x) and U(x + mu) both need just S(x) S(x + mu), and the tall ones share their sides. A link then
// takes 6 products and 4 loads for each flank, in place of 11 and 10.
#pragma once
#include <vector>

#include "flanks.h"

namespace tl {

// Over c1. `pair` leads from x to x + 2 mu. Neither depends on the line's own links.
template <class V>
struct LineSums {
  Matrix<V> whole, pair;
};

template <bool Below, class Links, class Weights, class V = typename Links::V>
TL_CALLED void add_line_staples(const Links& links, const Weights& weights, int mu, int nu, Element<V> c0_over_c1,
                                LineSums<V>* __restrict sums) {
  Flank<Below, Links> f(links, mu, nu);
  const auto& site = links.site;
  const auto far = links.hop(nu, Below ? -2 : 2), rung = Below ? far : f.out;
  const int length = site.span(mu);
  const int64_t step = site.packed_stride[mu] >> swap_bits;
  Matrix<V> sides[2], first, later[2];
  typename Links::Room room[4];
  const auto staple = [&](int k) -> Matrix<V>& { return k ? later[k % 2] : first; };

  auto at = links.here();
  const auto a = f.across(at, room[0]), up = f.load(nu, at + rung, room[1]);
  Path<V> out = path<Below>(a);
  out.template then<Below>(up, a, up).store(sides[0]);
  for (int k = 0; k < length; ++k) {
    const auto end = links.here() + links.hop(mu, k + 1);
    // Prefetch two links further along the line, and from its end the start of the next.
    f.beyond = k + 2 < length ? 2 * step - site.to_next : (2 - length) * step;
    const auto b = f.beside(at, room[0]), c = f.across(end, room[1]);
    const auto down = f.load(nu, end + rung, room[2]), top = f.load(mu, at + far, room[3]);
    out.then(b, b).template then<!Below>(c, c).store(staple(k));
    add_scaled(sums[k].whole, c0_over_c1 * weights.plaquette(k, nu, f.half), staple(k));
    if (k) path(staple(k - 1)).then(staple(k)).add_to(sums[k - 1].pair, weights.rectangle(k - 0.5f, nu, f.half));
    Matrix<V>& side = sides[(k + 1) % 2];
    path<Below>(c).template then<Below>(down, down).store(side);
    path(sides[k % 2]).then(top, top).template then<true>(side).add_to(sums[k].whole, weights.rectangle(k, nu, 2 * f.half));
    out = path<Below>(c), at = end;
  }
  if constexpr (!is_scalar<V>) cross_fold(first, site.call.fold[mu]);
  path(staple(length - 1)).then(first).add_to(sums[length - 1].pair, weights.rectangle(length - 0.5f, nu, f.half));
}

// Calls update(site, address, staples) along the line, in the order of `places_in_line` in `_colouring.py`.
template <class Links, class Weights, class Update, class V = typename Links::V>
TL_INLINE void sweep_line(const Links& links, const Weights& weights, int mu, double c1, bool backwards,
                          const Update& update) {
  const auto& site = links.site;
  const int length = site.span(mu), extent = site.call.extent[mu], period = extent % 2 ? extent : extent / 2;
  static thread_local std::vector<LineSums<V>> room;
  if (int(room.size()) < length) room.resize(length);
  LineSums<V>* const sums = room.data();
  for (int k = 0; k < length; ++k) assign(sums[k].whole, zero<V>()), assign(sums[k].pair, zero<V>());

  const Element<V> ratio = (1 - 8 * c1) / c1;
  for (int nu = 0; nu < 4; ++nu)
    if (nu != mu) {
      add_line_staples<false>(links, weights, mu, nu, ratio, sums);
      add_line_staples<true>(links, weights, mu, nu, ratio, sums);
    }
  Matrix<V> before_first = copy_of(sums[length - 1].pair);
  if constexpr (!is_scalar<V>) cross_fold(before_first, site.call.fold[mu]);

  auto at = site;
  typename Links::Room across_fold;
  const auto own = [&](int k) { return as_matrix(links.load(mu, links.here() + links.hop(mu, k), across_fold)); };
  for (int turn = 0; turn < 3; ++turn)
    for (int k = 0; k < length; ++k) {
      const int place = period % 2 && k % period == period - 1 ? 2 : k % period % 2;
      if (place != (backwards ? 2 - turn : turn)) continue;
      Matrix<V>& staples = sums[k].whole;
      add_mul<NA>(staples, sums[k].pair, own(k + 1));
      add_mul<AN>(staples, own(k - 1), k ? sums[k - 1].pair : before_first);
      scale(staples, splat<V>(c1));
      at.here = site.here + site.hop(mu, k);
      update(at, links.here() + links.hop(mu, k), staples);
    }
}

}  // namespace tl
