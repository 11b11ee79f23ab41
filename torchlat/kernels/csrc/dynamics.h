// Molecular dynamics, link by link.
#pragma once
#include "exponential.h"
#include "field.h"
#include "random.h"

namespace tl {

// A kernel that derives from this computes in double precision whatever its fields hold. It gets
// the type that they hold as a template argument.
struct InDouble {};

// P = p^a T^a with standard normal p^a.
struct DrawMomenta : InDouble {
  TL_ARGUMENTS((momenta), (), ())
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field<S, Stored> momenta(site, Data::momenta);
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

// -tr P^2 at each site.
struct KineticEnergy : InDouble {
  TL_ARGUMENTS((momenta, density), (), ())
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field<S, Stored> momenta(site, Data::momenta);
    V sum{};
    for (int mu = 0; mu < 4; ++mu) {
      const auto p = momenta.load(mu, site.here);
      sum += inner(*p, *p).re;
    }
    site.write(Data::density, sum);
  }
};

// The links on the group, in double precision.
struct Reunitarize : InDouble {
  TL_ARGUMENTS((links, projected), (), ())
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field<S, Stored> links(site, Data::links);
    const Field<S> projected(site, Data::projected);
    for (int mu = 0; mu < 4; ++mu) {
      Matrix<V> u = copy_of(*links.load(mu, site.here));
      reunitarize(u);
      projected.store(mu, site.here, u);
    }
  }
};

// kick P(G U^dagger) / 2, from the kernel K's gradient G. With `single_gradient`, that is in single
// precision whatever the other fields are.
template <class K, class S, class V>
TL_INLINE Matrix<V> kick(const Call& call, const S& site, int mu, const Matrix<V>& u) {
  return project(call.integer[K::Integer::single_gradient]
                     ? mul<NA>(Field<S, float>(site, K::Data::gradient).load(mu, site.here), u)
                     : mul<NA>(Field<S>(site, K::Data::gradient).load(mu, site.here), u),
                 call.real[K::Real::kick] / 2);
}

// The momenta after a kick. With none before, they start at 0.
struct Kick {
  TL_ARGUMENTS((links, gradient, before, after), (kick), (single_gradient))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), before(site, Data::before), after(site, Data::after);
    for (int mu = 0; mu < 4; ++mu) {
      Matrix<V> p = kick<Kick>(call, site, mu, *links.load(mu, site.here));
      if (before) add_scaled(p, 1, *before.load(mu, site.here));
      after.store(mu, site.here, p);
    }
  }
};

// A kick, if there is a G, and then U' = exp(step P) U, in one pass over memory.
// P is changed in place. `rounded` gets U' in single precision, if asked for.
struct Drift {
  TL_ARGUMENTS((links, gradient, momenta, moved, rounded), (kick, step), (single_gradient))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), momenta(site, Data::momenta), moved(site, Data::moved);
    const Field<S, float> rounded(site, Data::rounded);
    for (int mu = 0; mu < 4; ++mu) {
      const auto before = links.load(mu, site.here);
      Matrix<V> p = copy_of(*momenta.load(mu, site.here));
      if (call.data[Data::gradient]) {
        add_scaled(p, 1, kick<Drift>(call, site, mu, *before));
        momenta.store(mu, site.here, p);
      }
      scale(p, splat<V>(call.real[Real::step]));
      Matrix<V> u = mul<NN, 2>(exponential(p), before);
      reunitarize(u);
      moved.store(mu, site.here, u);
      if (rounded) rounded.store(mu, site.here, u);
    }
  }
};

}  // namespace tl
