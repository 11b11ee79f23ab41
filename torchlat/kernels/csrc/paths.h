// Products of special unitary links along a path. Two rows determine such a product, and those
// fit the registers, so that a path stores nothing until it ends.
#pragma once
#include "loop_weights.h"

namespace tl {

// Prefetches the real number k of what follows a link, for links that know that.
template <class Link, class V>
TL_INLINE void prefetch_number(const Link&, int, V&) {}

template <class V>
class Path {
  Complex<V> rows[2][3];

 public:
  template <bool Adjoint, class Link>
  static TL_INLINE Path along(const Link& first) {
    Path start;
    TL_EACH(i, 2) TL_EACH(j, 3) start.rows[i][j] = Adjoint ? conj(first(j, i)) : first(i, j);
    return start;
  }

  // Goes on along a link, or with Adjoint against it. Meanwhile it prefetches what follows `loaded`.
  template <bool Adjoint = false, class Link, class... Loaded>
  TL_INLINE Path then(const Link& link, const Loaded&... loaded) const {
    const auto& u = *link;
    Path next = *this;
    TL_EACH(i, 2) TL_EACH(j, 3) next.rows[i][j] = {-V{}, -V{}};  // -0 + x folds to x
    TL_EACH(k, 3) TL_EACH(j, 3) {
      const Complex<V> entry = Adjoint ? u(j, k) : u(k, j);
      TL_EACH(i, 2) {
        add_product<false, Adjoint>(next.rows[i][j], rows[i][k], entry);
        if (j < 2) (prefetch_number(loaded, 4 * k + 2 * j + i, next.rows[i][j].re), ...);
      }
    }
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

  template <class Weight>
  TL_INLINE void add_to(Matrix<V>& sum, Weight factor) const {
    const V weight = factor - V{};
    TL_EACH(j, 3) {
      const int k = (j + 1) % 3, l = (j + 2) % 3;
      TL_EACH(i, 2) sum(i, j).re += weight * rows[i][j].re, sum(i, j).im += weight * rows[i][j].im;
      add_product<true, true>(sum(2, j), weight * rows[0][k], rows[1][l]);
      add_product<true, true>(sum(2, j), -weight * rows[0][l], rows[1][k]);
    }
  }

  TL_INLINE void add_to(Sloped<Matrix<V>>& sum, const Sloped<V>& weight) const {
    const Matrix<V> product = matrix();
    add_scaled(sum.value, weight.value, product), add_scaled(sum.slope, weight.slope, product);
  }

  TL_INLINE void add_to(Matrix<V>& sum, One = {}) const {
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
  return Path<decltype(+(*first)(0, 0).re)>::template along<Adjoint>(*first);
}

}  // namespace tl
