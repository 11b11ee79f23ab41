// Products of special unitary links along a path. Two rows determine such a product, and those
// fit the registers, so that a path stores nothing until it ends.
#pragma once
#include "field.h"

namespace tl {

template <class V>
class Path {
  Complex<V> rows[2][3];

 public:
  template <bool Adjoint>
  static TL_INLINE Path along(const Matrix<V>& first) {
    Path start;
    TL_EACH(i, 2) TL_EACH(j, 3) start.rows[i][j] = Adjoint ? conj(first(j, i)) : first(i, j);
    return start;
  }

  // Goes on along a link, or with Adjoint against it.
  template <bool Adjoint = false, class Link>
  TL_INLINE Path then(const Link& link) const {
    const Matrix<V>& u = *link;
    Path next = *this;
    TL_EACH(i, 2) TL_EACH(j, 3) next.rows[i][j] = {-V{}, -V{}};  // -0 + x folds to x
    TL_EACH(k, 3) TL_EACH(j, 3) TL_EACH(i, 2)
      add_product<false, Adjoint>(next.rows[i][j], rows[i][k], Adjoint ? u(j, k) : u(k, j));
    return next;
  }

  TL_INLINE void store(Matrix<V>& u) const {
    TL_EACH(i, 2) TL_EACH(j, 3) u(i, j) = rows[i][j];
    complete(u);
  }

  TL_INLINE Matrix<V> matrix() const {
    Matrix<V> u;
    store(u);
    return u;
  }

  TL_INLINE void add_to(Matrix<V>& sum, Element<V> weight) const {
    TL_EACH(j, 3) {
      const int k = (j + 1) % 3, l = (j + 2) % 3;
      TL_EACH(i, 2) sum(i, j).re += weight * rows[i][j].re, sum(i, j).im += weight * rows[i][j].im;
      add_product<true, true>(sum(2, j), splat<V>(weight) * rows[0][k], rows[1][l]);
      add_product<true, true>(sum(2, j), splat<V>(-weight) * rows[0][l], rows[1][k]);
    }
  }

  TL_INLINE void add_to(Matrix<V>& sum) const {
    TL_EACH(j, 3) {
      const int k = (j + 1) % 3, l = (j + 2) % 3;
      TL_EACH(i, 2) sum(i, j) = sum(i, j) + rows[i][j];
      add_product<true, true>(sum(2, j), rows[0][k], rows[1][l]);
      add_product<true, true>(sum(2, j), {-rows[0][l].re, -rows[0][l].im}, rows[1][k]);
    }
  }
};

template <bool Adjoint = false, class Link>
TL_INLINE auto path(const Link& first) {
  return Path<decltype((*first).entry[0].re)>::template along<Adjoint>(*first);
}

// The loops of an action that pass a link U_mu on one side, above it in direction nu or below it.
template <bool Below, class S, class V = typename S::V>
struct Flank {
  using At = Index<S::lanes>;
  const Field<S>& links;
  const int mu, nu;
  const At here, ahead, out;

  TL_INLINE Flank(const S& site, const Field<S>& links, int mu, int nu)
      : links(links), mu(mu), nu(nu), here(site.here), ahead(site.hop(mu, 1)),
        out(site.hop(nu, Below ? -1 : 1)) {}

  // The link along mu beside `at`, and the one that leads there.
  TL_INLINE auto beside(const At& at) const { return links.load(mu, at + out); }
  TL_INLINE auto across(const At& at) const { return links.load(nu, Below ? at + out : at); }
};

template <bool Below, class S, class V = typename S::V>
TL_CALLED void add_plaquette_staple(const S& site, const Field<S>& links, int mu, int nu,
                                    Matrix<V>& __restrict sum) {
  const Flank<Below, S> f(site, links, mu, nu);
  const auto a = f.across(f.here), b = f.beside(f.here), c = f.across(f.here + f.ahead);
  path<Below>(a).then(b).template then<!Below>(c).add_to(sum);
}

// The sums of the staples of U_mu, over c1. Rectangles that reach past an end of the link lack the
// link that they all share.
template <class V>
struct StapleSums {
  Matrix<V> whole = zero<V>(), past_end = zero<V>(), before_start = zero<V>();
};

template <bool Below, class S, class V = typename S::V>
TL_CALLED void add_improved_staples(const S& site, const Field<S>& links, int mu, int nu,
                                    Element<V> c0_over_c1, StapleSums<V>& __restrict sums) {
  const Flank<Below, S> f(site, links, mu, nu);
  const auto end = f.here + f.ahead, behind = f.here + site.hop(mu, -1);
  const auto far = f.here + site.hop(nu, Below ? -2 : 2), rung = Below ? far : f.here + f.out;
  const auto a = f.across(f.here), b = f.beside(f.here), c = f.across(end);
  {
    const auto next = f.beside(end), home = f.across(f.here + site.hop(mu, 2));
    const Path<V> ab = path<Below>(a).then(b);
    ab.template then<!Below>(c).add_to(sums.whole, c0_over_c1);
    ab.then(next).template then<!Below>(home).add_to(sums.past_end);
  }
  {
    const auto rise = f.across(behind), before = f.beside(behind);
    path<Below>(rise).then(before).then(b).template then<!Below>(c).add_to(sums.before_start);
  }
  const auto up = links.load(nu, rung), top = links.load(mu, far), down = links.load(nu, rung + f.ahead);
  path<Below>(a).template then<Below>(up).then(top).template then<!Below>(down)
      .template then<!Below>(c).add_to(sums.whole);
}

// The paths from x to x + mu that close a loop of the action, weighted by c0 and c1.
template <class S, class V = typename S::V>
TL_INLINE Matrix<V> unitary_staples(const S& site, const Field<S>& links, int mu, double c1) {
  if (1 - 8 * c1 == 1) {
    Matrix<V> sum = zero<V>();
    for (int nu = 0; nu < 4; ++nu)
      if (nu != mu)
        add_plaquette_staple<false>(site, links, mu, nu, sum), add_plaquette_staple<true>(site, links, mu, nu, sum);
    return sum;
  }
  StapleSums<V> sums;
  const Element<V> ratio = (1 - 8 * c1) / c1;
  for (int nu = 0; nu < 4; ++nu)
    if (nu != mu)
      add_improved_staples<false>(site, links, mu, nu, ratio, sums),
          add_improved_staples<true>(site, links, mu, nu, ratio, sums);
  add_mul<NA>(sums.whole, sums.past_end, links.load(mu, site.here + site.hop(mu, 1)));
  add_mul<AN>(sums.whole, links.load(mu, site.here + site.hop(mu, -1)), sums.before_start);
  scale(sums.whole, splat<V>(c1));
  return copy_of(sums.whole);
}

}  // namespace tl
