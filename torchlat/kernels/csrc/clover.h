// The clover charge and energy, and their gradients.
#pragma once
#include "staples.h"

namespace tl {

// The straight lines that make up one side of a leaf.
template <class S>
struct Lines {
  const S& site;
  const Field<S>& field;
  int direction, length;
  TL_INLINE auto at(const Index<S::lanes>& index) const { return field.load(direction, index); }
  TL_INLINE auto hop(int sign) const { return site.hop(direction, sign * length); }
};

// The four leaves in the plane, some of them as minus their adjoints, which has the same
// anti-Hermitian part and lets two leaves share their last product.
template <class S, class V = typename S::V>
TL_INLINE Matrix<V> clover_leaves(const S& site, const Lines<S>& a, const Lines<S>& b) {
  const auto right = a.hop(1), left = a.hop(-1), above = site.here + b.hop(1), below = site.here + b.hop(-1);
  const auto up = b.at(site.here), down = b.at(below);

  Matrix<V> ahead = mul(up, mul<NA>(a.at(above), b.at(site.here + right)));
  scale(ahead, splat<V>(-1));
  add_mul<AN>(ahead, down, mul(a.at(below), b.at(below + right)));

  const auto back = a.at(site.here + left);
  Matrix<V> behind = mul<AN>(mul(b.at(below + left), back), mul(a.at(below + left), down));
  add_mul<NA>(behind, up, mul<AN>(back, mul(b.at(site.here + left), a.at(above + left))));
  add_mul<NA>(behind, ahead, a.at(site.here));
  return behind;
}

enum CloverSum { charge, traceless_charge, energy };

// With A = (C - C^dagger) / 2 from `leaves(mu, nu)`, the sum of -tr(A01 A23 - A02 A13 + A03 A12) or of
// -tr A^2, as the kernel K's `kind` says. If K has `by_leaves`, `keep` gets the gradient by each C.
template <class K, class S, class Leaves, class Keep, class V = typename S::V>
TL_INLINE void sum_clover(const Call& call, const S& site, Leaves leaves, Keep keep) {
  const int kind = call.integer[K::Integer::kind];
  Vector<double, S::lanes> sum{};
  for (int p = 0; p < 3; ++p) {
    Algebra<V> electric = leaves(0, p + 1), magnetic = leaves(p == 0 ? 2 : 1, p == 2 ? 2 : 3);
    if (kind != charge) electric = traceless(electric), magnetic = traceless(magnetic);
    const Element<V> factor = kind == energy ? 2 : p == 1 ? -1 : 1;
    sum += convert<decltype(sum)>(kind == energy ? inner(electric, electric) + inner(magnetic, magnetic)
                                                 : factor * inner(electric, magnetic));
    if (!call.data[K::Data::by_leaves]) continue;
    keep(kind == energy ? p : 5 - p, factor * electric);
    keep(kind == energy ? 5 - p : p, factor * magnetic);
  }
  site.write(K::Data::density, sum);
}

// With `doubled` links, C has the eight 2 x 1 leaves in place of the four plaquettes.
struct Clover {
  TL_ARGUMENTS((links, doubled, density, by_leaves), (), (kind))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), doubled(site, Data::doubled), by_leaves(site, Data::by_leaves, 6);
    sum_clover<Clover>(call, site, [&](int mu, int nu) {
      const Field<S>& longer = doubled ? doubled : links;
      Matrix<V> leaves = clover_leaves<S>(site, {site, longer, mu, doubled ? 2 : 1}, {site, links, nu, 1});
      if (doubled) add_scaled(leaves, 1, clover_leaves<S>(site, {site, links, mu, 1}, {site, doubled, nu, 2}));
      return anti_hermitian(leaves);
    }, [&](int plane, const Algebra<V>& z) { by_leaves.store(plane, site.here, as_matrix(z)); });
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
// `weights` has a double for each replica. With `doubled` links, `gradient` is at fixed D.
struct CloverBackward {
  TL_ARGUMENTS((links, doubled, by_leaves, weights, gradient, by_doubled), (), ())

  // The staple of the line a that passes below the site along b.
  template <class S, class V>
  static TL_INLINE Matrix<V> lower(const S& site, const Lines<S>& a, const Lines<S>& b, const Field<S>& z,
                                   int plane, const Matrix<V>& z_start, const Matrix<V>& z_end) {
    const auto below = site.here + b.hop(-1), corner = below + a.hop(1);
    const auto down = b.at(below), along = a.at(below), up = b.at(corner);
    const Matrix<V> path = mul(along, up);
    Matrix<V> last = mul(z.load(plane, corner), up);
    add_mul(last, up, z_end);
    Matrix<V> rest = mul(along, last);
    add_mul(rest, z.load(plane, below), path);
    Matrix<V> sum = mul<AN>(down, rest);
    add_mul(sum, z_start, mul<AN>(down, path));
    return sum;
  }

  template <class S, class V>
  static TL_INLINE void add_plane(const S& site, const Lines<S>& a, const Lines<S>& b, const Field<S>& z,
                                  Matrix<V>& by_a, Matrix<V>& by_b) {
    const int plane = plane_number(a.direction, b.direction);
    const auto right = site.here + a.hop(1), above = site.here + b.hop(1);
    const auto along = a.at(site.here), up = b.at(site.here), top = a.at(above), far = b.at(right);
    const auto z_here = z.load(plane, site.here), z_right = z.load(plane, right), z_above = z.load(plane, above);
    const Matrix<V> corner = mul<NA>(top, far);
    Matrix<V> inserted = mul<NA>(mul(top, z.load(plane, right + b.hop(1))), far);
    add_mul(inserted, z_above, corner);
    add_mul(inserted, corner, z_right);

    add_mul(by_a, up, inserted);
    add_mul(by_a, z_here, mul(up, corner));
    add_mul<NA>(by_b, along, inserted);
    add_mul<AN>(by_b, z_here, mul<NA>(along, corner));
    add_scaled(by_a, -1, lower(site, a, b, z, plane, *z_here, *z_right));
    add_scaled(by_b, 1, lower(site, b, a, z, plane, *z_here, *z_above));
  }

  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field links(site, Data::links), doubled(site, Data::doubled), z(site, Data::by_leaves, 6);
    const Field<S>* lines[2] = {&links, &doubled};
    const int kinds = doubled ? 2 : 1;
    Matrix<V> sums[2][4];
    for (int k = 0; k < kinds; ++k) TL_EACH(mu, 4) assign(sums[k][mu], zero<V>());
    for (int mu = 0; mu < 3; ++mu)
      for (int nu = mu + 1; nu < 4; ++nu)
        for (int k = 0, l = kinds - 1; k < kinds; ++k, --l)
          add_plane<S>(site, {site, *lines[k], mu, 1 + k}, {site, *lines[l], nu, 1 + l}, z, sums[k][mu], sums[l][nu]);
    for (int k = 0; k < kinds; ++k)
      for (int mu = 0; mu < 4; ++mu) {
        scale(sums[k][mu], splat<V>(site.replica_weight(Data::weights)));
        Field(site, k ? Data::by_doubled : Data::gradient).store(mu, site.here, sums[k][mu]);
      }
  }
};

}  // namespace tl
