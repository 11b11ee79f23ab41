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

struct EqualWeights {
  TL_INLINE One plaquette(float, int, float) const { return {}; }
  TL_INLINE One rectangle(float, int, float) const { return {}; }
};

// As in `gauge/_bubble.py`. The bubble lies in the middle of the lattice. Squared distances are exact,
// so a loop has the same weight to the last bit from each of its links.
template <class V>
class BubbleWeights {
  using T = Element<V>;
  V doubled[4], distance2{};  // of the link's middle from the bubble's
  const int mu;
  const T outside2, slope, plaquette_drop, rectangle_drop;

  TL_INLINE V depth(T along, int nu, T across) const {
    const V there = distance2 + along * (doubled[mu] + along) + across * (doubled[nu] + across);
    const V rise = (outside2 - there) * slope, above_zero = rise > 0 ? rise : V{};
    return above_zero < 1 ? above_zero : splat<V>(1);
  }

 public:
  template <class S>
  TL_INLINE BubbleWeights(const S& site, int mu, double inside, double outside, double plaquette_drop, double rectangle_drop)
      : mu(mu), outside2(T(outside * outside)), slope(T(1 / (outside * outside - inside * inside))),
        plaquette_drop(T(plaquette_drop)), rectangle_drop(T(rectangle_drop)) {
    TL_EACH(nu, 4) {
      doubled[nu] = convert<V>(2 * site.x[nu] + (1 - site.call.extent[nu] + (nu == mu)));
      distance2 += doubled[nu] * doubled[nu] / 4;
    }
  }
  TL_INLINE V plaquette(T along, int nu, T across) const { return 1 - plaquette_drop * depth(along, nu, across); }
  TL_INLINE V rectangle(T along, int nu, T across) const { return 1 - rectangle_drop * depth(along, nu, across); }
};

}  // namespace tl
