// exp(X) for X in su(N) and its derivative, as in `lattice/_exponential.py`.
//
// A `Series` holds while no eigenvalue of X exceeds 1. A larger X is halved until it does, and the result squared.
#pragma once
#include "algebra.h"
#if TL_COLOURS <= 3
#include "cayley_hamilton.h"
#else
#include "taylor.h"
#endif

namespace tl {

template <class V>
class Exponential {
  using T = Element<V>;
  static constexpr int max_squarings = 12;
  static constexpr T largest = colours / (colours - 1.0);  // of -tr X^2

  V shrink = splat<V>(1);  // a power of 1/2
  const Series<V> series;

  TL_INLINE Algebra<V> shrunk(const Algebra<V>& x) {
    V size = inner(x, x);
    for (int n = 0; any(size > largest); ++n) {
      // Too large an argument gives NaN rather than a matrix outside the group.
      const V half = size > largest ? splat<V>(n < max_squarings ? T(0.5) : T(NAN)) : splat<V>(1);
      shrink *= half, size *= half * half;
    }
    return Algebra<V>::of([&](int k) { return shrink * x.real(k); });
  }

 public:
  static TL_INLINE bool is_large(const Algebra<V>& x) { return any(inner(x, x) > largest); }

  TL_INLINE explicit Exponential(const Algebra<V>& x) : series(shrunk(x)) {}

  TL_INLINE Matrix<V> value() const {
    Matrix<V> e = series.value();
    for (V left = shrink; any(left < 1); left += left) assign_where(e, left < 1, mul(e, e));
    return e;
  }

  // Returns exp(X), and turns the gradient g by exp(X) into the gradient by X, projected on su(N).
  TL_INLINE Matrix<V> pull_back(Matrix<V>& g) const {
    const Matrix<V> unsquared = series.value();
    Matrix<V> e = copy_of(unsquared);
    for (V left = shrink; any(left < 1); left += left) {
      Matrix<V> inner_g = mul<NA>(g, e);
      add_mul<AN>(inner_g, e, g);
      scale(inner_g, splat<V>(0.5));
      assign_where(g, left < 1, inner_g);
      assign_where(e, left < 1, mul(e, e));
    }
    assign(g, as_matrix(traceless(exponential_transposed(series.x, anti_hermitian(mul<NA>(g, unsquared))))));
    return e;
  }
};

template <class V>
TL_CALLED Matrix<V> exponential(const Algebra<V>& x) {
  return Exponential<V>(x).value();
}

}  // namespace tl
