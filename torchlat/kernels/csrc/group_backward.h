// The backward of the kernels in group_loops.h, along the group alone.
#pragma once
#include "group_loops.h"

namespace tl {

// P(G U^dagger) for a gradient G. A kernel writes only at its own site, so it leaves what belongs to the
// link mu at x + mu in `carried`, and what belongs to that at x + nu in `beside`.
template <class S, class V = typename S::V>
struct Force {
  const AlgebraField<S> direct, carried, beside;

  template <class Data>
  TL_INLINE Force(const S& site, Data)
      : direct(site, Data::direct), carried(site, Data::carried), beside(site, Data::beside, 12) {}

  TL_INLINE Algebra<V> at(const S& site, int mu) const {
    Algebra<V> sum;
    assign(sum, *direct.load(mu, site.here));
    if (carried) sum = sum + *carried.load(mu, site.here + site.hop(mu, -1));
    if (beside)
      for (int nu = 0; nu < 4; ++nu)
        if (nu != mu) sum = sum + *beside.load(pair_number(mu, nu), site.here + site.hop(nu, -1));
    return traceless(sum);
  }
};

// The direct part of a force, `factor` P(G U^dagger), added to `before` if that is given.
struct GradientToForce {
  TL_ARGUMENTS((links, gradient, before, direct), (factor), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), gradient(site, Data::gradient);
    const AlgebraField<S> before(site, Data::before), direct(site, Data::direct);
    for (int mu = 0; mu < 4; ++mu) {
      Algebra<V> x = anti_hermitian(mul<NA>(gradient.load(mu, site.here), links.load(mu, site.here)),
                                    call.real[Real::factor]);
      if (before) x = x + *before.load(mu, site.here);
      direct.store(mu, site.here, x);
    }
  }
};

// `factor` times a force as a matrix. With `links` it is multiplied by them, which gives a gradient.
struct ForceToMatrix {
  TL_ARGUMENTS((matrices, links, direct, carried, beside), (factor), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field matrices(site, Data::matrices), links(site, Data::links);
    const Force<S> force(site, Data());
    for (int mu = 0; mu < 4; ++mu) {
      const Algebra<V> x = call.real[Real::factor] * force.at(site, mu);
      if (links) matrices.store(mu, site.here, product(x, *links.load(mu, site.here)));
      else matrices.store(mu, site.here, as_matrix(x));
    }
  }
};

// Turns the force on exp(X) U into the direct part of that on U, and `factor` times the gradient by X.
struct RotationBackward {
  TL_ARGUMENTS((generators, direct, carried, beside, by_generators), (factor), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const AlgebraField<S> generators(site, Data::generators), by_generators(site, Data::by_generators);
    const Force<S> force(site, Data());
    for (int mu = 0; mu < 4; ++mu) {
      const Algebra<V> y = force.at(site, mu);
      const auto x = generators.load(mu, site.here);
      const Algebra<V> by_x = exponential_transposed(*x, y);
      force.direct.store(mu, site.here, plus_commutator(y, by_x, *x));
      by_generators.store(mu, site.here, call.real[Real::factor] * by_x);
    }
  }
};

// The force of minus the sum of Re tr over plaquettes a b c^dagger d^dagger, with an element of the algebra
// put in at one corner after another. Those belong to the links, as X U, or with AtCorners to the corners
// of each plane, and are then multiplied by `weights`, a double for each replica. The direct part is added to
// `before`, if that is given.
template <bool AtCorners>
struct Insertions {
  TL_ARGUMENTS((links, inserted, weights, before, direct, beside), (), ())

  template <class S, class V>
  static TL_CALLED void add_plane(const S& site, int mu, int nu, Algebra<V>& __restrict on_a,
                                  Algebra<V>& __restrict on_d) {
    const Field links(site, Data::links);
    const AlgebraField<S> inserted(site, Data::inserted, AtCorners ? 6 : 4), beside(site, Data::beside, 12);
    const auto right = site.here + site.hop(mu, 1), above = site.here + site.hop(nu, 1);
    const auto a = links.load(mu, site.here), b = links.load(nu, right), c = links.load(mu, above),
               d = links.load(nu, site.here);
    // Moved to the site, these are the insertions up to d, up to a and up to b, and all of them.
    Algebra<V> to_d, to_a, to_b, all;
    if constexpr (AtCorners) {
      const int plane = plane_number(mu, nu);
      const auto w = site.replica_weight(Data::weights);
      to_d = w * transported(*d, *inserted.load(plane, above));
      to_a = to_d + w * *inserted.load(plane, site.here);
      to_b = to_a + w * transported(*a, *inserted.load(plane, right));
      all = to_b + w * transported(*a, transported(*b, *inserted.load(plane, right + site.hop(nu, 1))));
    } else {
      to_d = -1 * transported(*d, *inserted.load(mu, above));
      to_a = to_d + (*inserted.load(mu, site.here) - *inserted.load(nu, site.here));
      all = to_b = to_a + transported(*a, *inserted.load(nu, right));
    }
    const Matrix<V> loop = path(a).then(b).template then<true>(c).template then<true>(d).matrix();
    const Algebra<V> part = anti_hermitian(loop), whole = anti_hermitian(product(all, loop));
    on_a = plus_commutator(on_a + whole, part, to_a);
    on_d = plus_commutator(on_d - whole, to_d, part);
    beside.store(pair_number(nu, mu), site.here, transported<true>(*a, plus_commutator(whole, part, to_b)));
    beside.store(pair_number(mu, nu), site.here, -1 * transported<true>(*d, whole));
  }

  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const AlgebraField<S> before(site, Data::before), direct(site, Data::direct);
    Algebra<V> sums[4];
    for (int mu = 0; mu < 4; ++mu)
      if (before) assign(sums[mu], *before.load(mu, site.here));
      else assign(sums[mu], Algebra<V>::zero());
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu) add_plane(site, mu, nu, sums[mu], sums[nu]);
    for (int mu = 0; mu < 4; ++mu) direct.store(mu, site.here, sums[mu]);
  }
};
struct InsertAtLinks : Insertions<false> {};
struct InsertAtCorners : Insertions<true> {};

}  // namespace tl
