// Sums of staples, and their derivative along a direction in field space.
#pragma once
#include "field.h"

namespace tl {

// Planes are numbered 01, 02, 03, 12, 13, 23, so that plane 5 - p is dual to plane p.
TL_INLINE int plane_number(int mu, int nu) { return mu + nu - (mu == 0 || nu == 0); }

// A matrix with its first-order change. Products follow the product rule, and sums of products
// keep only the change.
template <class M>
struct Dual {
  M value, change;
};

template <Form F = NN, class A, class B, class M = decltype(mul(std::declval<A>(), std::declval<B>()))>
TL_INLINE Dual<M> mul(const Dual<A>& a, const Dual<B>& b) {
  Dual<M> product{mul<F>(a.value, b.value), mul<F>(a.change, b.value)};
  add_mul<F>(product.change, a.value, b.change);
  return product;
}

template <Form F = NN, class V, class A, class B>
TL_INLINE void add_mul(Matrix<V>& sum, const Dual<A>& a, const Dual<B>& b) {
  add_mul<F>(sum, a.change, b.value);
  add_mul<F>(sum, a.value, b.change);
}

template <class S>
struct DualField {
  Field<S> value, change;
  TL_INLINE auto load(int mu, const Index<S::lanes>& index) const {
    return Dual<decltype(value.load(mu, index))>{value.load(mu, index), change.load(mu, index)};
  }
};

// One side of a rectangle: a field of straight lines, with the line that starts at the site and
// the sum of staples that it belongs to.
template <class F, class Line, class Sum>
struct Side {
  const F& lines;
  int direction, length;
  const Line& line;
  Sum& staples;
  template <class I>
  TL_INLINE auto at(const I& index) const { return lines.load(direction, index); }
};
template <class F, class Line, class Sum>
TL_INLINE Side<F, Line, Sum> side(const F& lines, int mu, int length, const Line& line, Sum& sum) {
  return {lines, mu, length, line, sum};
}

// Adds the four staples of a and b that lie in their plane, of which the upper two share a product.
// Loads alternate with products, which spreads their prefetches out.
template <class S, class AnySide>
TL_INLINE void add_staples(const S& site, const AnySide& a, const AnySide& b) {
  const auto along_a = site.hop(a.direction, a.length), along_b = site.hop(b.direction, b.length);
  const auto below_a = site.here + site.hop(b.direction, -b.length);
  const auto below_b = site.here + site.hop(a.direction, -a.length);
  const auto corner = mul<NA>(a.at(site.here + along_b), b.at(site.here + along_a));
  const auto a_bottom = a.at(below_a);
  add_mul(a.staples, b.line, corner);
  const auto a_rise = b.at(below_a + along_a);
  add_mul<NA>(b.staples, a.line, corner);
  const auto b_bottom = b.at(below_b);
  const auto a_path = mul(a_bottom, a_rise);
  add_mul<AN>(a.staples, b.at(below_a), a_path);
  const auto b_path = mul(b_bottom, a.at(below_b + along_b));
  add_mul<AN>(b.staples, a.at(below_b), b_path);
}

template <class S, class F, class Link, class V>
TL_INLINE void add_plaquette_staples(const S& site, const F& links, const Link (&u)[4],
                                     Matrix<V> (&sums)[4]) {
  for (int mu = 0; mu < 3; ++mu)
    for (int nu = mu + 1; nu < 4; ++nu)
      add_staples(site, side(links, mu, 1, u[mu], sums[mu]), side(links, nu, 1, u[nu], sums[nu]));
}

}  // namespace tl

// Declares the array of a field's four links at the site.
#define TL_LINKS_HERE(name, field)                                                        \
  const decltype(field.load(0, site.here)) name[4] = {field.load(0, site.here),           \
      field.load(1, site.here), field.load(2, site.here), field.load(3, site.here)}
#define TL_FOUR_ZEROS(V) {zero<V>(), zero<V>(), zero<V>(), zero<V>()}
