// Products of special unitary links along a path. Up to SU(3) the kept rows of such a product fit the
// registers, so that a path stores nothing until it ends. Those of larger groups are whole matrices.
#pragma once
#include "loop_weights.h"

namespace tl {

// Prefetches the real number k of what follows a link, for links that know that.
template <class Link, class V>
TL_INLINE void prefetch_number(const Link&, int, V&) {}

#if TL_COLOURS <= 3
template <class V>
class Path {
  Complex<V> rows[kept_rows][colours];

 public:
  template <bool Adjoint, class Link>
  static TL_INLINE Path along(const Link& first) {
    Path start;
    TL_EACH(i, kept_rows) TL_EACH(j, colours) start.rows[i][j] = Adjoint ? conj(first(j, i)) : first(i, j);
    return start;
  }

  // Goes on along a link, or with Adjoint against it. Meanwhile it prefetches what follows `loaded`.
  template <bool Adjoint = false, class Link, class... Loaded>
  TL_INLINE Path then(const Link& link, const Loaded&... loaded) const {
    const auto& u = *link;
    Path next = *this;
    TL_EACH(i, kept_rows) TL_EACH(j, colours) next.rows[i][j] = {-V{}, -V{}};  // -0 + x folds to x
    TL_EACH_ENTRY(k, j) {
      const Complex<V> entry = Adjoint ? u(j, k) : u(k, j);
      TL_EACH(i, kept_rows) {
        add_product<false, Adjoint>(next.rows[i][j], rows[i][k], entry);
        if (j < 2) (prefetch_number(loaded, kept_rows * (2 * k + j) + i, next.rows[i][j].re), ...);
      }
    }
    return next;
  }

  TL_INLINE void store(Matrix<V>& u) const {
    TL_EACH(i, kept_rows) TL_EACH(j, colours) u(i, j) = rows[i][j];
    complete(u);
  }

  TL_INLINE Matrix<V> matrix() const {
    Matrix<V> u;
    store(u);
    return u;
  }

  // A sum of elements of SU(2) is a multiple of one, so its last row need not be summed.
  template <class Weight>
  TL_INLINE void add_to(Matrix<V>& sum, Weight factor) const {
    const V weight = factor - V{};
    if constexpr (colours == 2) return add_scaled(sum, weight, matrix()), complete(sum);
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
    if constexpr (colours == 2) return add_scaled(sum, 1, matrix()), complete(sum);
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
#else
// The address of what follows a link, for links that know that.
template <class Link>
TL_INLINE const char* upcoming(const Link&) { return nullptr; }

// A product that meanwhile prefetches up to two matrices.
template <Form F, class V>
TL_CALLED Matrix<V> prefetching_product(const Matrix<V>& a, const Matrix<V>& b, const char* first = nullptr,
                                        const char* second = nullptr) {
  Matrix<V> out;
  multiply_into<F, false>(out, a, b, [&]([[maybe_unused]] int i) {
#ifndef __CUDACC__
    constexpr int row = sizeof(out) / colours;
    if (first) prefetch<row>(first + i * row);
    if (second) prefetch<row>(second + i * row);
#endif
  });
  return out;
}

template <class V>
struct Path {
  Matrix<V> whole;

  template <bool Adjoint = false, class Link, class... Loaded>
  TL_INLINE Path then(const Link& link, const Loaded&... loaded) const {
    return {prefetching_product<Adjoint ? NA : NN>(whole, *link, upcoming(loaded)...)};
  }

  TL_INLINE void store(Matrix<V>& u) const { assign(u, whole); }
  TL_INLINE Matrix<V> matrix() const { return copy_of(whole); }

  template <class Weight>
  TL_INLINE void add_to(Matrix<V>& sum, Weight factor) const { add_scaled(sum, factor - V{}, whole); }
  TL_INLINE void add_to(Matrix<V>& sum, One = {}) const { add_scaled(sum, 1, whole); }
  TL_INLINE void add_to(Sloped<Matrix<V>>& sum, const Sloped<V>& weight) const {
    add_to(sum.value, weight.value), add_to(sum.slope, weight.slope);
  }
};

// A path of one link, which is left where it lies.
template <bool Against, class V>
struct FirstLink {
  const Matrix<V>& first;

  template <bool Adjoint = false, class Link, class... Loaded>
  TL_INLINE Path<V> then(const Link& link, const Loaded&... loaded) const {
    return {prefetching_product<Form((Against ? AN : NN) | (Adjoint ? NA : NN))>(first, *link, upcoming(loaded)...)};
  }

  TL_INLINE operator Path<V>() const {
    Path<V> copy;
    TL_EACH_ENTRY(i, j) copy.whole(i, j) = Against ? conj(first(j, i)) : first(i, j);
    return copy;
  }
};

template <bool Adjoint = false, class Link>
TL_INLINE auto path(const Link& first) {
  return FirstLink<Adjoint, decltype(+(*first)(0, 0).re)>{*first};
}
#endif

}  // namespace tl
