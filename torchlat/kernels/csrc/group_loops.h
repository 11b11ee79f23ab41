// The action's force, stout smearing and the clover, for links that are special unitary.
//
// All of them follow from the anti-Hermitian parts of loops. Each loop is multiplied out once, at its
// lowest corner, and its part is then transported to the other corners. That takes half the work of
// summing staples. T_mu X(x) = U_mu(x - mu)^dagger X(x - mu) U_mu(x - mu) is a step of transport.
#pragma once
#include "clover.h"
#include "exponential.h"
#include "paths.h"

namespace tl {

// Numbers the twelve pairs of different directions.
TL_INLINE int pair_number(int mu, int nu) { return 3 * mu + nu - (nu > mu); }

template <class V>
TL_CALLED void add_transported(Algebra<V>& __restrict sum, Element<V> factor, const Matrix<V>& u,
                               const Algebra<V>& x) {
  add_scaled(sum, factor, transported<true>(u, x));
}

// The parts A_{mu nu} of the plaquettes, and if asked for, E_{mu nu} of the rectangles that are long along mu.
struct LoopParts {
  TL_ARGUMENTS((links, plaquettes, rectangles), (), ())

  template <class S, class V = typename S::V>
  static TL_CALLED void plaquette(const S& site, const Field<S>& links, int mu, int nu) {
    const auto a = links.load(mu, site.here), b = links.load(nu, site.here + site.hop(mu, 1)),
               c = links.load(mu, site.here + site.hop(nu, 1)), d = links.load(nu, site.here);
    const Matrix<V> loop = path(a).then(b).template then<true>(c).template then<true>(d).matrix();
    AlgebraField<S>(site, Data::plaquettes, 6).store(plane_number(mu, nu), site.here, anti_hermitian(loop));
  }

  // `corner` leads to x + mu + nu by way of x + nu.
  template <class S, class V>
  static TL_CALLED void rectangle(const S& site, const Field<S>& links, int mu, int nu, const Path<V>& line,
                                  const Matrix<V>& corner) {
    const auto far = links.load(nu, site.here + site.hop(mu, 2)),
               top = links.load(mu, site.here + site.hop(mu, 1) + site.hop(nu, 1));
    const Matrix<V> loop = line.then(far).template then<true>(top).template then<true>(corner).matrix();
    AlgebraField<S>(site, Data::rectangles, 12).store(pair_number(mu, nu), site.here, anti_hermitian(loop));
  }

  template <class S, class V = typename S::V>
  static TL_CALLED Matrix<V> corner(const S& site, const Field<S>& links, int mu, int nu) {
    const auto a = links.load(mu, site.here), b = links.load(nu, site.here + site.hop(mu, 1));
    return path(a).then(b).matrix();
  }

  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links);
    if (!call.data[Data::rectangles]) {
      for (int mu = 0; mu < 3; ++mu)
        for (int nu = mu + 1; nu < 4; ++nu) plaquette(site, links, mu, nu);
      return;
    }
    const AlgebraField<S> plaquettes(site, Data::plaquettes, 6);
    Path<V> lines[4];
    for (int mu = 0; mu < 4; ++mu)
      lines[mu] = path(links.load(mu, site.here)).then(links.load(mu, site.here + site.hop(mu, 1)));
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu) {
        const Matrix<V> upper = corner(site, links, nu, mu);
        rectangle(site, links, mu, nu, lines[mu], upper);
        const Matrix<V> lower = corner(site, links, mu, nu);
        plaquettes.store(plane_number(mu, nu), site.here, anti_hermitian(path(lower).template then<true>(upper).matrix()));
        rectangle(site, links, nu, mu, lines[nu], lower);
      }
  }
};

// Multiplies the parts of `LoopParts` by the weights of their loops.
struct WeighLoops {
  TL_ARGUMENTS((links, plaquettes, rectangles, depths, drops), (), (directions))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const AlgebraField<S> plaquettes(site, Data::plaquettes, 6), rectangles(site, Data::rectangles, 12);
    const auto weigh = [&](const AlgebraField<S>& parts, int number, V weight) {
      const auto part = parts.load(number, site.here);
      parts.store(number, site.here, Algebra<V>::of([&](int k) { return weight * (*part).real(k); }));
    };
    const int directions = call.integer[Integer::directions];
    for (int mu = 0; mu < 4; ++mu) {
      const LinkWeights<S> weights(site, mu, Data::depths, Data::drops, directions);
      for (int nu = 0; nu < 4; ++nu) {
        if (nu == mu || !(directions & (1 << mu | 1 << nu))) continue;
        if (mu < nu) weigh(plaquettes, plane_number(mu, nu), weights.loop(0, 1, nu, 0, 1));
        if (rectangles) weigh(rectangles, pair_number(mu, nu), weights.loop(0, 2, nu, 0, 1));
      }
    }
  }
};

// The sum over nu of A_{mu nu} - T_nu A_{mu nu}.
template <class S, class V = typename S::V>
TL_INLINE Algebra<V> divergence(const S& site, const Field<S>& links, const AlgebraField<S>& plaquettes, int mu) {
  Algebra<V> sum = Algebra<V>::zero();
  for (int nu = 0; nu < 4; ++nu) {
    if (nu == mu) continue;
    const int plane = plane_number(mu, nu);
    const auto below = site.here + site.hop(nu, -1);
    const auto u = links.load(nu, below);
    const auto here = plaquettes.load(plane, site.here), there = plaquettes.load(plane, below);
    add_scaled(sum, mu < nu ? 1 : -1, *here - transported<true>(*u, *there));
  }
  return sum;
}

// exp(X) U for special unitary U, as a path.
template <class V>
TL_INLINE Path<V> rotated(const Algebra<V>& x, const Matrix<V>& u) {
  if constexpr (colours > 3) return path(exponential(x)).then(u);
  if (!Exponential<V>::is_large(x)) return path(Series<V>(x).value()).then(u);
  Algebra<V> copy;  // so that x can stay in registers
  assign(copy, x);
  return path(mul(exponential(copy), u));
}

// As `Stout`, with X and X_before in the algebra. `unpacked` gets the smeared links too.
struct GroupStout {
  TL_ARGUMENTS((links, plaquettes, before, smeared, unpacked, generators), (rho, keep), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), smeared(site, Data::smeared), unpacked(site, Data::unpacked);
    const AlgebraField<S> plaquettes(site, Data::plaquettes, 6), before(site, Data::before),
        generators(site, Data::generators);
    for (int mu = 0; mu < 4; ++mu) {
      Algebra<V> x = -call.real[Real::rho] * traceless(divergence(site, links, plaquettes, mu));
      if (before) add_scaled(x, call.real[Real::keep], *before.load(mu, site.here));
      if (generators) generators.store(mu, site.here, x);
      const Matrix<V> u = rotated(x, *links.load(mu, site.here)).matrix();
      if (smeared) smeared.store(mu, site.here, u);
      if (unpacked) unpacked.store(mu, site.here, u);
    }
  }
};

// The force of w0 (plaquette deficit) + w1 (rectangle deficit), as the parts of a `Force`. `weights` is w,
// as (batch, 2) doubles. The direct part is added to `before`, if that is given.
struct LoopForce {
  TL_ARGUMENTS((links, plaquettes, rectangles, weights, before, direct, carried), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, Data::links);
    const AlgebraField<S> plaquettes(site, Data::plaquettes, 6), rectangles(site, Data::rectangles, 12),
        before(site, Data::before), direct(site, Data::direct), carried(site, Data::carried);
    const auto w0 = site.replica_weight(Data::weights, 0, 2), w1 = site.replica_weight(Data::weights, 1, 2);
    Algebra<V> sums[4], long_sides[4];
    for (int mu = 0; mu < 4; ++mu) {
      assign(long_sides[mu], Algebra<V>::zero());
      if (before) assign(sums[mu], *before.load(mu, site.here));
      else assign(sums[mu], Algebra<V>::zero());
      if (rectangles) continue;
      add_scaled(sums[mu], w0, divergence(site, links, plaquettes, mu));
      direct.store(mu, site.here, sums[mu]);
    }
    if (!rectangles) return;
    for (int nu = 0; nu < 4; ++nu) {
      const auto below = site.here + site.hop(nu, -1), bottom = site.here + site.hop(nu, -2);
      const auto up = links.load(nu, below), lowest = links.load(nu, bottom);
      for (int mu = 0; mu < 4; ++mu) {
        if (mu == nu) continue;
        const int plane = plane_number(mu, nu), wide = pair_number(mu, nu), tall = pair_number(nu, mu);
        const auto oriented = mu < nu ? w0 : -w0;
        Algebra<V> from_below = -oriented * *plaquettes.load(plane, below);
        add_transported(from_below, w1, *lowest, *rectangles.load(tall, bottom));
        add_scaled(sums[mu], oriented, *plaquettes.load(plane, site.here));
        add_scaled(sums[mu], -w1, *rectangles.load(tall, site.here));
        add_transported(sums[mu], 1, *up, from_below);
        add_scaled(long_sides[mu], w1, *rectangles.load(wide, site.here));
        add_transported(long_sides[mu], -w1, *up, *rectangles.load(wide, below));
      }
    }
    for (int mu = 0; mu < 4; ++mu) {
      direct.store(mu, site.here, sums[mu] + long_sides[mu]);
      carried.store(mu, site.here, transported<true>(*links.load(mu, site.here), long_sides[mu]));
    }
  }
};

// As `Clover` without rectangles. The gradient by each clover is in the algebra.
struct GroupClover {
  TL_ARGUMENTS((links, plaquettes, density, by_leaves), (), (kind))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links);
    const AlgebraField<S> plaquettes(site, Data::plaquettes, 6);
    const auto pair = [&](int mu, int plane, const Index<S::lanes>& at) {
      const auto left = at + site.hop(mu, -1);
      Algebra<V> sum;
      assign(sum, *plaquettes.load(plane, at));
      add_transported(sum, 1, *links.load(mu, left), *plaquettes.load(plane, left));
      return sum;
    };
    sum_clover<GroupClover>(call, site, [&](int mu, int nu) {
      const auto below = site.here + site.hop(nu, -1);
      Algebra<V> leaves = pair(mu, plane_number(mu, nu), site.here);
      add_transported(leaves, 1, *links.load(nu, below), pair(mu, plane_number(mu, nu), below));
      return leaves;
    }, [&](int plane, const Algebra<V>& z) { AlgebraField<S>(site, Data::by_leaves, 6).store(plane, site.here, z); });
  }
};

}  // namespace tl
