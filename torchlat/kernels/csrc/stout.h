// One stout step or Runge-Kutta stage, U' = exp(X) U with X = P(rho C U^dagger + keep X_before).
#pragma once
#include "exponential.h"
#include "staples.h"

namespace tl {

template <class S, class V>
TL_INLINE Algebra<V> stout_generator(const S& site, int mu, const Matrix<V>& staples, const Matrix<V>& u,
                                    const Field<S>& before, double rho, double keep) {
  Algebra<V> x = anti_hermitian(mul<NA>(staples, u), rho);
  if (before) x = x + anti_hermitian(*before.load(mu, site.here), keep);
  return traceless(x);
}

// `before` is X_before, if any. The staples C and the generators X are stored if asked for.
struct Stout {
  TL_ARGUMENTS((links, before, smeared, staples, generators), (rho, keep), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), before(site, Data::before), smeared(site, Data::smeared),
        staples(site, Data::staples), generators(site, Data::generators);
    const double rho = call.real[Real::rho], keep = call.real[Real::keep];
    TL_LINKS_HERE(u, links);
    Matrix<V> c[4] = TL_FOUR_ZEROS(V);
    add_plaquette_staples(site, links, u, c);
    for (int mu = 0; mu < 4; ++mu) {
      const Algebra<V> x = stout_generator(site, mu, c[mu], *u[mu], before, rho, keep);
      smeared.store(mu, site.here, mul(exponential(x), u[mu]));
      if (staples) staples.store(mu, site.here, c[mu]);
      if (generators) generators.store(mu, site.here, as_matrix(x));
    }
  }
};

// The part of the backward that stays on a link. It turns the gradients by U' and X into those by U at
// fixed C, by C and by X_before.
struct StoutLinkBackward {
  TL_ARGUMENTS((links, before, staples, by_smeared, by_generator, by_links, by_staples, by_before),
               (rho, keep), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), before(site, Data::before), staples(site, Data::staples),
        by_smeared(site, Data::by_smeared), by_generator(site, Data::by_generator),
        by_links(site, Data::by_links), by_staples(site, Data::by_staples), by_before(site, Data::by_before);
    const double rho = call.real[Real::rho], keep = call.real[Real::keep];
    for (int mu = 0; mu < 4; ++mu) {
      const auto u = links.load(mu, site.here), c = staples.load(mu, site.here),
                 g = by_smeared.load(mu, site.here);
      Matrix<V> by_x = mul<NA>(g, u);
      const Matrix<V> e = Exponential<V>(stout_generator(site, mu, *c, *u, before, rho, keep)).pull_back(by_x);
      if (by_generator) add_scaled(by_x, 1, project(*by_generator.load(mu, site.here)));
      if (by_before) by_before.store(mu, site.here, project(by_x, keep));
      scale(by_x, splat<V>(rho));
      Matrix<V> by_u = mul<AN>(e, g);
      add_mul<AN>(by_u, by_x, c);
      by_links.store(mu, site.here, by_u);
      by_staples.store(mu, site.here, mul(by_x, u));
    }
  }
};

// Staples are the gradient of the plaquette sum, so their Jacobian is symmetric: pulling a
// gradient back through them is the same as differentiating them along it.
// `direct` is the gradient by U at fixed C.
struct StaplesBackward {
  TL_ARGUMENTS((links, by_staples, direct, gradient), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const DualField<S> links{{site, Data::links}, {site, Data::by_staples}};
    const Field direct(site, Data::direct), gradient(site, Data::gradient);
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
