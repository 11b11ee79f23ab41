// The clover charge and energy, and their gradients.
#pragma once
#include "staples.h"

namespace tl {

// The four leaves in the plane, some of them as minus their adjoints, which has the same
// anti-Hermitian part and lets two leaves share their last product.
template <class S, class Link, class V = typename S::V>
TL_INLINE Matrix<V> clover_leaves(const S& site, const Field<S>& links, const Link (&u)[4],
                                  int mu, int nu) {
  const auto right = site.hop(mu, 1), left = site.hop(mu, -1), up = site.hop(nu, 1);
  const auto above = site.here + up, below = site.here + site.hop(nu, -1);
  const auto down = links.load(nu, below);

  Matrix<V> ahead = mul(u[nu], mul<NA>(links.load(mu, above), links.load(nu, site.here + right)));
  scale(ahead, splat<V>(-1));
  add_mul<AN>(ahead, down, mul(links.load(mu, below), links.load(nu, below + right)));

  Matrix<V> behind = mul<AN>(mul(links.load(nu, below + left), links.load(mu, site.here + left)),
                             mul(links.load(mu, below + left), down));
  add_mul<NA>(behind, u[nu],
              mul<AN>(links.load(mu, site.here + left),
                      mul(links.load(nu, site.here + left), links.load(mu, above + left))));
  add_mul<NA>(behind, ahead, u[mu]);
  return behind;
}

enum CloverSum { charge, traceless_charge, energy };

// With A = (C - C^dagger) / 2, the sum of -tr(A01 A23 - A02 A13 + A03 A12) or of -tr A^2.
// `kind` is a CloverSum. The gradient by each C is stored if asked for.
struct Clover {
  TL_ARGUMENTS((links, density, by_leaves), (), (kind))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), by_leaves(site, Data::by_leaves, 6);
    TL_LINKS_HERE(u, links);
    const auto strength = [&](int mu, int nu) {
      const Matrix<V> leaves = clover_leaves(site, links, u, mu, nu);
      return call.integer[Integer::kind] == charge ? project<false>(leaves) : project(leaves);
    };
    Vector<double, S::lanes> sum{};
    for (int p = 0; p < 3; ++p) {
      Matrix<V> electric = strength(0, p + 1), magnetic = strength(p == 0 ? 2 : 1, p == 2 ? 2 : 3);
      const bool is_energy = call.integer[Integer::kind] == energy;
      const V factor = splat<V>(is_energy ? 2 : p == 1 ? -1 : 1);
      sum += convert<decltype(sum)>(is_energy ? inner(electric, electric).re + inner(magnetic, magnetic).re
                                              : factor * inner(electric, magnetic).re);
      if (!by_leaves) continue;
      scale(electric, factor), scale(magnetic, factor);
      by_leaves.store(is_energy ? p : 5 - p, site.here, electric);
      by_leaves.store(is_energy ? 5 - p : p, site.here, magnetic);
    }
    site.write(Data::density, sum);
  }
};

// A matrix for each plane times a weight for each site.
struct WeighPlanes {
  TL_ARGUMENTS((planes, weights, weighted), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field planes(site, Data::planes, 6), weighted(site, Data::weighted, 6);
    const V weight = site.weight(Data::weights, site.here);
    for (int plane = 0; plane < 6; ++plane) {
      Matrix<V> z = copy_of(*planes.load(plane, site.here));
      scale(z, weight);
      weighted.store(plane, site.here, z);
    }
  }
};

// Appendix B: staples with Z, the gradient by the clover, inserted at each corner in turn.
// `weights` has a double for each replica.
struct CloverBackward {
  TL_ARGUMENTS((links, by_leaves, weights, gradient), (), ())
  // The staple of U_mu that passes below the site in direction nu.
  template <class S, class V>
  static TL_INLINE Matrix<V> lower(const S& site, const Field<S>& links, const Field<S>& z, int plane,
                                   int mu, int nu, const Matrix<V>& z_start, const Matrix<V>& z_end) {
    const auto below = site.here + site.hop(nu, -1), corner = below + site.hop(mu, 1);
    const auto down = links.load(nu, below), along = links.load(mu, below), up = links.load(nu, corner);
    const Matrix<V> path = mul(along, up);
    Matrix<V> last = mul(z.load(plane, corner), up);
    add_mul(last, up, z_end);
    Matrix<V> rest = mul(along, last);
    add_mul(rest, z.load(plane, below), path);
    Matrix<V> sum = mul<AN>(down, rest);
    add_mul(sum, z_start, mul<AN>(down, path));
    return sum;
  }

  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), z(site, Data::by_leaves, 6), gradient(site, Data::gradient);
    TL_LINKS_HERE(u, links);
    Matrix<V> sums[4] = TL_FOUR_ZEROS(V);
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu) {
        const int plane = plane_number(mu, nu);
        const auto right = site.here + site.hop(mu, 1), above = site.here + site.hop(nu, 1);
        const auto top = links.load(mu, above), far = links.load(nu, right), z_here = z.load(plane, site.here),
                   z_right = z.load(plane, right), z_above = z.load(plane, above);
        const Matrix<V> corner = mul<NA>(top, far);
        Matrix<V> inserted = mul<NA>(mul(top, z.load(plane, right + site.hop(nu, 1))), far);
        add_mul(inserted, z_above, corner);
        add_mul(inserted, corner, z_right);

        add_mul(sums[mu], u[nu], inserted);
        add_mul(sums[mu], z_here, mul(u[nu], corner));
        add_mul<NA>(sums[nu], u[mu], inserted);
        add_mul<AN>(sums[nu], z_here, mul<NA>(u[mu], corner));
        add_scaled(sums[mu], -1, lower(site, links, z, plane, mu, nu, *z_here, *z_right));
        add_scaled(sums[nu], 1, lower(site, links, z, plane, nu, mu, *z_here, *z_above));
      }
    for (int mu = 0; mu < 4; ++mu) {
      scale(sums[mu], splat<V>(static_cast<const double*>(call.data[Data::weights])[site.replica]));
      gradient.store(mu, site.here, sums[mu]);
    }
  }
};

}  // namespace tl
