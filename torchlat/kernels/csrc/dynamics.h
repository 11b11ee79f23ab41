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
    const Field<S, Stored> momenta(call.data[0], site);
    for (int mu = 0; mu < 4; ++mu) {
      Bits<V> w[4][4];
      LinkRandom(call, site, mu).blocks(0, w);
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
    const Field<S, Stored> momenta(call.data[0], site);
    V sum{};
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> p = momenta.load(mu, site.here);
      sum += inner(p, p).re;
    }
    site.write(call.data[1], sum);
  }
};

// data: U, gradient G, A (optional); out: A + step P(G U^dagger) / 2, which may overwrite A.
// real: step. integer: whether G is in single precision whatever the others are.
struct Kick {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(call.data[0], site), gradient(call.data[1], site), before(call.data[2], site),
        after(call.data[3], site);
    const Field<S, float> single_gradient(call.data[1], site);
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> g = call.integer[0] ? single_gradient.load(mu, site.here) : gradient.load(mu, site.here);
      Matrix<V> p = project(mul<NA>(g, links.load(mu, site.here)), call.real[0] / 2);
      if (before) add_scaled(p, 1, before.load(mu, site.here));
      after.store(mu, site.here, p);
    }
  }
};

// data: U, P; out: exp(step P) U, which may overwrite U, and a single-precision copy (optional).
// real: step.
struct Drift {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(call.data[0], site), momenta(call.data[1], site), moved(call.data[2], site);
    const Field<S, float> rounded(call.data[3], site);
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> rotation = exponential(project(momenta.load(mu, site.here), call.real[0]));
      Matrix<V> u = mul<NN, 2>(rotation, links.load(mu, site.here));
      reunitarize(u);
      moved.store(mu, site.here, u);
      if (rounded) rounded.store(mu, site.here, u);
    }
  }
};

}  // namespace tl
