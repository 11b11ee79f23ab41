// Molecular dynamics, link by link.
#pragma once
#include "exponential.h"
#include "field.h"
#include "random.h"

namespace tl {

// A kernel that derives from this computes in double precision whatever its fields hold. It gets
// the type that they hold as a template argument.
struct InDouble {};

// out: P = p^a T^a with standard normal p^a.
struct DrawMomenta : InDouble {
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field<S, Stored> momenta(site, 0);
    for (int mu = 0; mu < 4; ++mu) {
      Bits<V> w[4][4];
      LinkRandom<V>(site, mu).blocks(0, w);
      Complex<V> pair[4];  // two components each, halved
      TL_EACH(n, 4)
        pair[n] = square_root(-0.5 * logarithm(uniform<V>(w[n][0], w[n][1]))) *
                  random_phase(uniform<V>(w[n][2], w[n][3]));
      const V third = pair[3].re, eighth = pair[3].im * 0.5773502691896258;
      Matrix<V> p;
      p(0, 0) = {V{}, eighth + third}, p(1, 1) = {V{}, eighth - third}, p(2, 2) = {V{}, -2 * eighth};
      TL_EACH(i, 3) p(i, (i + 1) % 3) = pair[i], p((i + 1) % 3, i) = {-pair[i].re, pair[i].im};
      momenta.store(mu, site.here, p);
    }
  }
};

// data: P; out: -tr P^2 at each site.
struct KineticEnergy : InDouble {
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field<S, Stored> momenta(site, 0);
    V sum{};
    for (int mu = 0; mu < 4; ++mu) {
      const auto p = momenta.load(mu, site.here);
      sum += inner(*p, *p).re;
    }
    site.write(1, sum);
  }
};

// step P(G U^dagger) / 2, for the gradient G in a slot.
// real[0]: step. integer[0]: whether G is in single precision whatever the other fields are.
template <class S, class V>
TL_INLINE Matrix<V> kick(const Call& call, const S& site, int slot, int mu, const Matrix<V>& u) {
  return project(call.integer[0] ? mul<NA>(Field<S, float>(site, slot).load(mu, site.here), u)
                                 : mul<NA>(Field<S>(site, slot).load(mu, site.here), u),
                 call.real[0] / 2);
}

// data: U, G, P (optional); out: P after the kick.
struct Kick {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0), before(site, 2), after(site, 3);
    for (int mu = 0; mu < 4; ++mu) {
      Matrix<V> p = kick(call, site, 1, mu, *links.load(mu, site.here));
      if (before) add_scaled(p, 1, *before.load(mu, site.here));
      after.store(mu, site.here, p);
    }
  }
};

// A kick, if there is a G, and then U' = exp(real[1] P) U, in one pass over memory.
// data: U, G (optional), P (changed in place); out: U', and U' in single precision (optional).
struct Drift {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0), momenta(site, 2), moved(site, 3);
    const Field<S, float> rounded(site, 4);
    for (int mu = 0; mu < 4; ++mu) {
      const auto before = links.load(mu, site.here);
      Matrix<V> p = copy_of(*momenta.load(mu, site.here));
      if (call.data[1]) {
        add_scaled(p, 1, kick(call, site, 1, mu, *before));
        momenta.store(mu, site.here, p);
      }
      scale(p, splat<V>(call.real[1]));
      Matrix<V> u = mul<NN, 2>(exponential(p), before);
      reunitarize(u);
      moved.store(mu, site.here, u);
      if (rounded) rounded.store(mu, site.here, u);
    }
  }
};

}  // namespace tl
