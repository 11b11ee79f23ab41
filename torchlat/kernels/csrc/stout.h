// One stout step or Runge-Kutta stage, U' = exp(X) U with X = P(rho C U^dagger + keep X_before).
// real: rho, keep.
#pragma once
#include "exponential.h"
#include "staples.h"

namespace tl {

template <class S, class V>
TL_INLINE Matrix<V> stout_generator(const Call& call, const S& site, int mu, const Matrix<V>& staples,
                                    const Matrix<V>& u, const Field<S>& before) {
  Matrix<V> x = project(mul<NA>(staples, u), call.real[0]);
  if (before) add_scaled(x, call.real[1], project(before.load(mu, site.here)));
  return x;
}

// data: U, X_before (optional); out: U', C (optional), X (optional).
struct Stout {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(call.data[0], site), before(call.data[1], site), smeared(call.data[2], site),
        staples(call.data[3], site), generators(call.data[4], site);
    const Matrix<V> u[4] = TL_FOUR(links, site.here);
    Matrix<V> c[4] = TL_FOUR_ZEROS(V);
    add_plaquette_staples(site, links, u, c);
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> x = stout_generator(call, site, mu, c[mu], u[mu], before);
      smeared.store(mu, site.here, mul(exponential(x), u[mu]));
      if (staples) staples.store(mu, site.here, c[mu]);
      if (generators) generators.store(mu, site.here, x);
    }
  }
};

// The part of the backward that stays on a link.
// data: U, X_before (optional), C, gradients by U' and X (optional);
// out: gradients by U at fixed C, by C, and by X_before (optional).
struct StoutLinkBackward {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(call.data[0], site), before(call.data[1], site), staples(call.data[2], site),
        by_smeared(call.data[3], site), by_generator(call.data[4], site),
        by_links(call.data[5], site), by_staples(call.data[6], site), by_before(call.data[7], site);
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> u = links.load(mu, site.here), c = staples.load(mu, site.here),
                      g = by_smeared.load(mu, site.here);
      Matrix<V> by_x = mul<NA>(g, u);
      const Matrix<V> e = Exponential<V>(stout_generator(call, site, mu, c, u, before)).pull_back(by_x);
      if (by_generator) add_scaled(by_x, 1, project(by_generator.load(mu, site.here)));
      if (by_before) by_before.store(mu, site.here, project(by_x, call.real[1]));
      scale(by_x, splat<V>(call.real[0]));
      Matrix<V> by_u = mul<AN>(e, g);
      add_mul<AN>(by_u, by_x, c);
      by_links.store(mu, site.here, by_u);
      by_staples.store(mu, site.here, mul(by_x, u));
    }
  }
};

// Staples are the gradient of the plaquette sum, so their Jacobian is symmetric: pulling a
// gradient back through them is the same as differentiating them along it.
// data: U, gradient by C; added to: gradient by U.
struct StaplesBackward {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const DualField<S> links{{call.data[0], site}, {call.data[1], site}};
    const Field gradient(call.data[2], site);
    const Dual<V> u[4] = TL_FOUR(links, site.here);
    Matrix<V> sums[4] = TL_FOUR(gradient, site.here);
    add_plaquette_staples(site, links, u, sums);
    for (int mu = 0; mu < 4; ++mu) gradient.store(mu, site.here, sums[mu]);
  }
};

}  // namespace tl
