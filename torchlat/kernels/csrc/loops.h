// Planar Wilson loops, and the gradient of the plaquette and rectangle sums.
#pragma once
#include "staples.h"

namespace tl {

// data: lines A, lines B; out: A_mu(x) B_mu(x + n mu). integer: n.
struct JoinLines {
  template <class S>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field first(site, 0), second(site, 1), joined(site, 2);
    for (int mu = 0; mu < 4; ++mu) {
      const auto end = site.here + site.hop(mu, call.integer[0] % call.extent[mu]);
      joined.store(mu, site.here, mul(first.load(mu, site.here), second.load(mu, end)));
    }
  }
};

// data: lines of length n, lines of length m; out: the sum of 3 - Re tr over the n x m loops at
// each site, of which there are 12, or 6 for squares. integer: n, m.
struct LoopDeficit {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field along(site, 0), across(site, 1);
    const int n = call.integer[0], m = call.integer[1];
    TL_LINKS_HERE(b, across);
    Vector<double, S::lanes> sum{};
    for (int mu = 0; mu < (n == m ? 3 : 4); ++mu) {
      const auto a = along.load(mu, site.here);
      const auto end = site.here + site.hop(mu, n % call.extent[mu]);
      for (int nu = n == m ? mu + 1 : 0; nu < 4; ++nu) {
        if (nu == mu) continue;
        const auto top = site.here + site.hop(nu, m % call.extent[nu]);
        const V loop = inner(mul(b[nu], along.load(mu, top)), mul(a, across.load(nu, end))).re;
        sum += 3 - convert<decltype(sum)>(loop);
      }
    }
    site.write(2, sum);
  }
};

// data: U; out: 3 - Re tr of the plaquette in each plane.
struct PlaneDeficits {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, 0);
    TL_LINKS_HERE(u, links);
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu) {
        const V loop = inner(mul(u[nu], links.load(mu, site.here + site.hop(nu, 1))),
                             mul(u[mu], links.load(nu, site.here + site.hop(mu, 1)))).re;
        site.write(1, 3 - convert<Vector<double, S::lanes>>(loop), plane_number(mu, nu), 6);
      }
  }
};

// data: U, the gradient by each plaquette's deficit; out: gradient by U.
struct PlaneDeficitsBackward {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field links(site, 0), gradient(site, 2);
    for (int mu = 0; mu < 4; ++mu) {
      const auto ahead = site.hop(mu, 1);
      Matrix<V> sum = zero<V>();
      for (int nu = 0; nu < 4; ++nu) {
        if (nu == mu) continue;
        const int plane = mu < nu ? plane_number(mu, nu) : plane_number(nu, mu);
        const auto above = site.here + site.hop(nu, 1), below = site.here + site.hop(nu, -1);
        Matrix<V> upper = mul<NA>(links.load(mu, above), links.load(nu, site.here + ahead));
        Matrix<V> lower = mul(links.load(mu, below), links.load(nu, below + ahead));
        scale(upper, -site.weight(1, site.here, plane, 6)), scale(lower, -site.weight(1, below, plane, 6));
        add_mul(sum, links.load(nu, site.here), upper);
        add_mul<AN>(sum, links.load(nu, below), lower);
      }
      gradient.store(mu, site.here, sum);
    }
  }
};

// The gradient of w0 (plaquette deficit) + w1 (rectangle deficit), with the double links
// D_mu(x) = U_mu(x) U_mu(x + mu) held fixed.
// data: U, D (optional), w as (batch, 2) doubles; out: gradients by U and by D.
struct LoopGradient {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0), doubled(site, 1), by_links(site, 3),
        by_doubled(site, 4);
    const double* weights = static_cast<const double*>(call.data[2]) + 2 * site.replica;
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

// data: U, gradients by D and by U at fixed D; out: the whole gradient by U.
struct DoubleLinkBackward {
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, 0), by_doubled(site, 1), direct(site, 2), gradient(site, 3);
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
