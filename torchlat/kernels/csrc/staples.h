// Sums of staples, and their derivative along a direction in field space.
#pragma once
#include "field.h"

namespace tl {

// A matrix with its first-order change. Products follow the product rule, and sums of products
// keep only the change.
template <class V>
struct Dual {
  Matrix<V> value, change;
};

template <Form F = NN, class V>
TL_INLINE Dual<V> mul(const Dual<V>& a, const Dual<V>& b) {
  Dual<V> product{mul<F>(a.value, b.value), mul<F>(a.change, b.value)};
  add_mul<F>(product.change, a.value, b.change);
  return product;
}

template <Form F = NN, class V>
TL_INLINE void add_mul(Matrix<V>& sum, const Dual<V>& a, const Dual<V>& b) {
  add_mul<F>(sum, a.change, b.value);
  add_mul<F>(sum, a.value, b.change);
}

template <class S>
struct DualField {
  Field<S> value, change;
  TL_INLINE Dual<typename S::V> load(int mu, typename S::Index index) const {
    return {value.load(mu, index), change.load(mu, index)};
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
};
template <class F, class Line, class Sum>
TL_INLINE Side<F, Line, Sum> side(const F& lines, int mu, int length, const Line& line, Sum& sum) {
  return {lines, mu, length, line, sum};
}

template <class S, class AnySide>
TL_INLINE void add_lower_staple(const S& site, const AnySide& along, const AnySide& across) {
  const auto below = site.here + site.hop(across.direction, -across.length);
  const auto end = below + site.hop(along.direction, along.length);
  add_mul<AN>(along.staples, across.lines.load(across.direction, below),
              mul(along.lines.load(along.direction, below), across.lines.load(across.direction, end)));
}

// Adds the four staples of a and b that lie in their plane. The upper two share a product.
template <class S, class AnySide>
TL_INLINE void add_staples(const S& site, const AnySide& a, const AnySide& b) {
  const auto corner = mul<NA>(a.lines.load(a.direction, site.here + site.hop(b.direction, b.length)),
                              b.lines.load(b.direction, site.here + site.hop(a.direction, a.length)));
  add_mul(a.staples, b.line, corner);
  add_mul<NA>(b.staples, a.line, corner);
  add_lower_staple(site, a, b);
  add_lower_staple(site, b, a);
}

template <class S, class F, class Link, class V>
TL_INLINE void add_plaquette_staples(const S& site, const F& links, const Link (&u)[4],
                                     Matrix<V> (&sums)[4]) {
  for (int mu = 0; mu < 3; ++mu)
    for (int nu = mu + 1; nu < 4; ++nu)
      add_staples(site, side(links, mu, 1, u[mu], sums[mu]), side(links, nu, 1, u[nu], sums[nu]));
}

}  // namespace tl

#define TL_FOUR(field, index) \
  {field.load(0, index), field.load(1, index), field.load(2, index), field.load(3, index)}
#define TL_FOUR_ZEROS(V) {zero<V>(), zero<V>(), zero<V>(), zero<V>()}
