// Molecular dynamics, link by link.
#pragma once
#include "group_backward.h"
#include "random.h"

namespace tl {

// A kernel that derives from this computes in double precision whatever its fields hold. It gets
// the type that they hold as a template argument.
struct InDouble {};

// P = p^a T^a with standard normal p^a. A slab has the `numbers` of its sites in a lattice of some `volume`.
struct DrawMomenta : InDouble {
  TL_ARGUMENTS((momenta, numbers), (volume), ())
  template <class Stored, class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field<S, Stored> momenta(site, Data::momenta);
    for (int mu = 0; mu < 4; ++mu) {
      LinkRandom<V> random(site, mu);
      if (call.data[Data::numbers])
        random.links[0] = convert<Bits<V>>(site.weight(Data::numbers, site.here) + mu * call.real[Real::volume]);
      // Two components each, halved: first the entries off the diagonal, and then the generators on it.
      Complex<V> pairs[matrix_entries / 2];
      for (int n = 0; n < matrix_entries / 2; n += 2) {
        Bits<V> w[2][4];
        random.blocks(n, w);
        TL_EACH(k, 2)
          pairs[n + k] = square_root(-0.5 * logarithm(uniform<V>(w[k][0], w[k][1]))) *
                         random_phase(uniform<V>(w[k][2], w[k][3]));
      }
      Algebra<V> p = Algebra<V>::zero();
      TL_EACH(k, off_diagonal) p.cyclic[k] = pairs[k];
      TL_EACH(k, colours - 1) {
        const Complex<V> pair = pairs[off_diagonal + k / 2];
        const V component = (k % 2 ? pair.im : pair.re) * std::sqrt(2.0 / ((k + 1) * (k + 2)));
        TL_EACH(i, colours) if (i <= k + 1) p.diagonal[i] += i <= k ? component : -(k + 1.0) * component;
      }
      momenta.store(mu, site.here, as_matrix(p));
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

// P(G U^dagger) / 2 for a gradient G.
struct Derivative {
  TL_ARGUMENTS((links, gradient, derivative), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, Data::links), gradient(site, Data::gradient), derivative(site, Data::derivative);
    for (int mu = 0; mu < 4; ++mu)
      derivative.store(mu, site.here, project(mul<NA>(gradient.load(mu, site.here), links.load(mu, site.here)), 0.5));
  }
};

// Adds a force to the momenta, if there is one, and then moves the links: U' = exp(step P) U.
//
// U' goes to `rounded` in the launch's precision, and to `moved` if given. With `wide`, that and the
// links and momenta are in double precision all the same. A trajectory takes its momenta from the matrices
// `given`, and leaves them in `left`.
struct Drift {
  TL_ARGUMENTS((rounded, direct, carried, beside, links, moved, momenta, given, left), (step), (wide))

  template <class Part, class S, class V = typename S::V, class P = typename Part::V>
  static TL_INLINE void move(const Call& call, const S& site) {
    const Field rounded(site, Data::rounded);
    const Force<S> force(site, Data());
    for (int mu = 0; mu < 4; ++mu) {
      const Algebra<V> kick = force.direct ? force.at(site, mu) : Algebra<V>::zero();
      Matrix<V> whole;
      for (int part = 0; part < S::lanes / Part::lanes; ++part) {
        const Part some(site, part);
        if (part && lane(some.here.sites, 0) == lane(site.here.sites, Part::lanes - 1)) {
          // It only repeats the last site, which must not move twice.
          TL_EACH(k, matrix_reals) set_part(whole.real(k), part, splat<P>(lane(whole.real(k), Part::lanes - 1)));
          continue;
        }
        const Field links(some, Data::links), moved(some, Data::moved), given(some, Data::given),
            left(some, Data::left);
        const AlgebraField<Part> momenta(some, Data::momenta);
        Algebra<P> p = Algebra<P>::of([&](int k) { return part_of<P>(kick.real(k), part); });
        if (given) p = p + traceless(anti_hermitian(*given.load(mu, some.here)));
        else p = p + *momenta.load(mu, some.here);
        if (left) left.store(mu, some.here, as_matrix(p));
        else momenta.store(mu, some.here, p);
        Matrix<P> u;
        if (call.real[Real::step] == 0) assign(u, *links.load(mu, some.here));
        else u = rotated(call.real[Real::step] * p, *links.load(mu, some.here)).matrix(), reunitarize(u);
        if (moved) moved.store(mu, some.here, u);
        TL_EACH(k, matrix_reals) set_part(whole.real(k), part, u.real(k));
      }
      rounded.store(mu, site.here, whole);
    }
  }

  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    if constexpr (sizeof(Element<V>) == 4)
      if (call.integer[Integer::wide]) return move<Site<double, width<Wide<V>>>>(call, site);
    move<S>(call, site);
  }
};

}  // namespace tl
