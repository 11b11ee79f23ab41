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
  if (before) add_scaled(x, call.real[1], project(*before.load(mu, site.here)));
  return x;
}

// data: U, X_before (optional); out: U', C (optional), X (optional).
struct Stout {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0), before(site, 1), smeared(site, 2),
        staples(site, 3), generators(site, 4);
    TL_LINKS_HERE(u, links);
    Matrix<V> c[4] = TL_FOUR_ZEROS(V);
    add_plaquette_staples(site, links, u, c);
    for (int mu = 0; mu < 4; ++mu) {
      const Matrix<V> x = stout_generator(call, site, mu, c[mu], *u[mu], before);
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
    const Field links(site, 0), before(site, 1), staples(site, 2),
        by_smeared(site, 3), by_generator(site, 4),
        by_links(site, 5), by_staples(site, 6), by_before(site, 7);
    for (int mu = 0; mu < 4; ++mu) {
      const auto u = links.load(mu, site.here), c = staples.load(mu, site.here),
                 g = by_smeared.load(mu, site.here);
      Matrix<V> by_x = mul<NA>(g, u);
      const Matrix<V> e = Exponential<V>(stout_generator(call, site, mu, *c, *u, before)).pull_back(by_x);
      if (by_generator) add_scaled(by_x, 1, project(*by_generator.load(mu, site.here)));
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
// data: U, gradients by C and by U at fixed C; out: the whole gradient by U.
struct StaplesBackward {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const DualField<S> links{{site, 0}, {site, 1}};
    const Field direct(site, 2), gradient(site, 3);
    TL_LINKS_HERE(u, links);
    Matrix<V> sums[4] = TL_FOUR_ZEROS(V);
    add_plaquette_staples(site, links, u, sums);
    for (int mu = 0; mu < 4; ++mu) {
      add_scaled(sums[mu], 1, *direct.load(mu, site.here));
      gradient.store(mu, site.here, sums[mu]);
    }
  }
};

}  // namespace tl
