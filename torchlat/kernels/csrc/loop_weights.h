// How much each loop through a link U_mu counts in a sweep, beyond the action's own coefficients.
//
// A loop is named by where its middle lies from the link's: so far `along` mu, and `across` in nu.
#pragma once
#include "field.h"

namespace tl {

// A weight that costs no arithmetic.
struct One {
  template <class T>
  friend TL_INLINE T operator*(T factor, One) { return factor; }
};

// A weight or a sum of staples, with its derivative by how far a bubble is open.
template <class T>
struct Sloped {
  T value, slope;
  template <class Factor>
  friend TL_INLINE Sloped operator*(Factor factor, const Sloped& w) { return {factor * w.value, factor * w.slope}; }
};

// The sum of no staples, of the kind that loops with such a weight add to.
template <class V, class Weight>
TL_INLINE Matrix<V> no_staples(Weight) { return zero<V>(); }
template <class V>
TL_INLINE Sloped<Matrix<V>> no_staples(Sloped<V>) { return {zero<V>(), zero<V>()}; }

template <class V>
TL_INLINE const Matrix<V>& value_of(const Matrix<V>& sum) { return sum; }
template <class V>
TL_INLINE const Matrix<V>& value_of(const Sloped<Matrix<V>>& sum) { return sum.value; }
template <class V>
TL_INLINE const Matrix<V>& slope_or_value(const Matrix<V>& sum) { return sum; }
template <class V>
TL_INLINE const Matrix<V>& slope_or_value(const Sloped<Matrix<V>>& sum) { return sum.slope; }

// Calls `work` on the values of these sums, and on their slopes if they have any.
template <class Work, class... V>
TL_INLINE void for_parts(const Work& work, Matrix<V>&... sums) { work(sums...); }
template <class Work, class... V>
TL_INLINE void for_parts(const Work& work, Sloped<Matrix<V>>&... sums) { work(sums.value...), work(sums.slope...); }

struct EqualWeights {
  TL_INLINE One plaquette(float, int, float) const { return {}; }
  TL_INLINE One rectangle(float, int, float) const { return {}; }
};

// As in `gauge/_bubble.py`. The bubble lies in the middle of the lattice. Squared distances are exact,
// so a loop has the same weight to the last bit from each of its links.
// One that is only `PartlyOpen` has the `share` of its drops, and gives the slopes of its weights too.
template <class V, bool PartlyOpen>
class BubbleWeights {
  using T = Element<V>;
  V doubled[4], distance2{};  // of the link's middle from the bubble's
  const int mu;
  const T outside2, slope, plaquette_drop, rectangle_drop, share;

  TL_INLINE V depth(T along, int nu, T across) const {
    const V there = distance2 + along * (doubled[mu] + along) + across * (doubled[nu] + across);
    const V rise = (outside2 - there) * slope, above_zero = rise > 0 ? rise : V{};
    return above_zero < 1 ? above_zero : splat<V>(1);
  }

  TL_INLINE auto weight(V drop) const {
    if constexpr (PartlyOpen) return Sloped<V>{1 - share * drop, -drop};
    else return 1 - drop;
  }

 public:
  template <class S>
  TL_INLINE BubbleWeights(const S& site, int mu, double inside, double outside, double plaquette_drop, double rectangle_drop, T share)
      : mu(mu), outside2(T(outside * outside)), slope(T(1 / (outside * outside - inside * inside))),
        plaquette_drop(T(plaquette_drop)), rectangle_drop(T(rectangle_drop)), share(share) {
    TL_EACH(nu, 4) {
      doubled[nu] = convert<V>(2 * site.x[nu] + (1 - site.call.extent[nu] + (nu == mu)));
      distance2 += doubled[nu] * doubled[nu] / 4;
    }
  }
  TL_INLINE auto plaquette(T along, int nu, T across) const { return weight(plaquette_drop * depth(along, nu, across)); }
  TL_INLINE auto rectangle(T along, int nu, T across) const { return weight(rectangle_drop * depth(along, nu, across)); }
};

// As in `gauge/_weights.py`: a link has the weight 1 - drop * depth, and a loop the product of its links'.
// The slots hold a depth for each link and a drop for each replica. Links in other `directions` than
// those whose bits are set have no depth here.
template <class S, class V = typename S::V>
class LinkWeights {
  using T = typename S::Real;
  const S& site;
  const T* const depths;
  const T drop;
  const int mu, directions;

  TL_INLINE auto moved(int direction, int steps) const {
    const int extent = site.call.extent[direction];
    return site.hop(direction, steps > extent ? steps - extent : steps).sites;
  }

  TL_INLINE V link(int direction, const typename S::Integers& sites) const {
    V depth{};
    TL_EACH(l, S::lanes) set_lane(depth, l, depths[direction * site.volume + lane(sites, l)]);
    return 1 - drop * depth;
  }

  // Of the two sides along a of a loop that begins at (a0, b0), and is n by m links.
  TL_CALLED V sides(int a, int a0, int n, int b, int b0, int m) const {
    const auto near = site.here.sites + moved(b, b0), far = site.here.sites + moved(b, b0 + m);
    V weight = splat<V>(1);
    for (int k = 0; k < n; ++k) weight *= link(a, near + moved(a, a0 + k)) * link(a, far + moved(a, a0 + k));
    return weight;
  }

 public:
  TL_INLINE LinkWeights(const S& site, int mu, int depths_slot, int drops_slot, int directions)
      : site(site), depths(static_cast<const T*>(site.call.data[depths_slot])), drop(site.replica_weight(drops_slot)),
        mu(mu), directions(directions) {}

  TL_INLINE V loop(int a0, int n, int nu, int b0, int m) const {
    const V along = directions >> mu & 1 ? sides(mu, a0, n, nu, b0, m) : splat<V>(1);
    return directions >> nu & 1 ? along * sides(nu, b0, m, mu, a0, n) : along;
  }
  TL_INLINE V plaquette(float along, int nu, float across) const { return loop(int(along), 1, nu, across < 0 ? -1 : 0, 1); }
  TL_INLINE V rectangle(float along, int nu, float across) const {
    const bool tall = across == 1 || across == -1;
    return tall ? loop(int(along), 1, nu, across < 0 ? -2 : 0, 2) : loop(int(along - 0.5f), 2, nu, across < 0 ? -1 : 0, 1);
  }
};

}  // namespace tl
