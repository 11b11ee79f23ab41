// Planar Wilson loops, and the gradient of the plaquette and rectangle sums.
#pragma once
#include "staples.h"

namespace tl {

// first_mu(x) second_mu(x + length mu).
struct JoinLines {
  TL_ARGUMENTS((first, second, joined), (), (length))
  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field first(site, Data::first), second(site, Data::second), joined(site, Data::joined);
    for (int mu = 0; mu < 4; ++mu) {
      const auto end = site.here + site.hop(mu, call.integer[Integer::length] % call.extent[mu]);
      joined.store(mu, site.here, mul(first.load(mu, site.here), second.load(mu, end)));
    }
  }
};

// The sum of N - Re tr over the n x m loops at each site, of which there are 12, or 6 for squares.
// `along` and `across` are the lines of length n and m.
struct LoopDeficit {
  TL_ARGUMENTS((along, across, deficits), (), (n, m))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field along(site, Data::along), across(site, Data::across);
    const int n = call.integer[Integer::n], m = call.integer[Integer::m];
    TL_LINKS_HERE(b, across);
    Vector<double, S::lanes> sum{};
    for (int mu = 0; mu < (n == m ? 3 : 4); ++mu) {
      const auto a = along.load(mu, site.here);
      const auto end = site.here + site.hop(mu, n % call.extent[mu]);
      for (int nu = n == m ? mu + 1 : 0; nu < 4; ++nu) {
        if (nu == mu) continue;
        const auto top = site.here + site.hop(nu, m % call.extent[nu]);
        const V loop = inner(mul(b[nu], along.load(mu, top)), mul(a, across.load(nu, end))).re;
        sum += colours - convert<decltype(sum)>(loop);
      }
    }
    site.write(Data::deficits, sum);
  }
};

// N - Re tr of the plaquette in each plane.
struct PlaneDeficits {
  TL_ARGUMENTS((links, deficits), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, Data::links);
    TL_LINKS_HERE(u, links);
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu) {
        const V loop = inner(mul(u[nu], links.load(mu, site.here + site.hop(nu, 1))),
                             mul(u[mu], links.load(nu, site.here + site.hop(mu, 1)))).re;
        site.write(Data::deficits, colours - convert<Vector<double, S::lanes>>(loop), plane_number(mu, nu), 6);
      }
  }
};

// `weights` is the gradient by each plaquette's deficit.
struct PlaneDeficitsBackward {
  TL_ARGUMENTS((links, weights, gradient), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, Data::links), gradient(site, Data::gradient);
    for (int mu = 0; mu < 4; ++mu) {
      const auto ahead = site.hop(mu, 1);
      Matrix<V> sum = zero<V>();
      for (int nu = 0; nu < 4; ++nu) {
        if (nu == mu) continue;
        const int plane = plane_number(mu, nu);
        const auto above = site.here + site.hop(nu, 1), below = site.here + site.hop(nu, -1);
        Matrix<V> upper = mul<NA>(links.load(mu, above), links.load(nu, site.here + ahead));
        Matrix<V> lower = mul(links.load(mu, below), links.load(nu, below + ahead));
        scale(upper, -site.weight(Data::weights, site.here, plane, 6));
        scale(lower, -site.weight(Data::weights, below, plane, 6));
        add_mul(sum, links.load(nu, site.here), upper);
        add_mul<AN>(sum, links.load(nu, below), lower);
      }
      gradient.store(mu, site.here, sum);
    }
  }
};

// The gradient of w0 (plaquette deficit) + w1 (rectangle deficit), with the double links
// D_mu(x) = U_mu(x) U_mu(x + mu) held fixed.
// `weights` is w, as (batch, 2) doubles. Without D there are no rectangles.
struct LoopGradient {
  TL_ARGUMENTS((links, doubled, weights, by_links, by_doubled), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), doubled(site, Data::doubled), by_links(site, Data::by_links),
        by_doubled(site, Data::by_doubled);
    const double* weights = static_cast<const double*>(call.data[Data::weights]) + 2 * site.replica;
    TL_LINKS_HERE(u, links);
    Matrix<V> plaquettes[4] = TL_FOUR_ZEROS(V);
    add_plaquette_staples(site, links, u, plaquettes);
    for (int mu = 0; mu < 4; ++mu) scale(plaquettes[mu], splat<V>(-weights[0]));
    if (doubled) {
      Matrix<V> short_sides[4] = TL_FOUR_ZEROS(V);
      for (int mu = 0; mu < 4; ++mu) {
        const auto d = doubled.load(mu, site.here);
        Matrix<V> long_side = zero<V>();
        for (int nu = 0; nu < 4; ++nu)
          if (nu != mu)
            add_staples(site, side(doubled, mu, 2, d, long_side), side(links, nu, 1, u[nu], short_sides[nu]));
        scale(long_side, splat<V>(-weights[1]));
        by_doubled.store(mu, site.here, long_side);
      }
      for (int mu = 0; mu < 4; ++mu) add_scaled(plaquettes[mu], -weights[1], short_sides[mu]);
    }
    for (int mu = 0; mu < 4; ++mu) by_links.store(mu, site.here, plaquettes[mu]);
  }
};

// The whole gradient by U. `direct` is that at fixed D.
struct DoubleLinkBackward {
  TL_ARGUMENTS((links, by_doubled, direct, gradient), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), by_doubled(site, Data::by_doubled), direct(site, Data::direct),
        gradient(site, Data::gradient);
    for (int mu = 0; mu < 4; ++mu) {
      const auto next = site.here + site.hop(mu, 1), previous = site.here + site.hop(mu, -1);
      Matrix<V> sum = copy_of(*direct.load(mu, site.here));
      add_mul<NA>(sum, by_doubled.load(mu, site.here), links.load(mu, next));
      add_mul<AN>(sum, links.load(mu, previous), by_doubled.load(mu, previous));
      gradient.store(mu, site.here, sum);
    }
  }
};

}  // namespace tl
