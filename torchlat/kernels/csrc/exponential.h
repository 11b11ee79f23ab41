// exp(X) = f0 + f1 Q + f2 Q^2 for X = iQ in su(3), as in `lattice/exponential.py`.
#pragma once
#include "matrix.h"

namespace tl {

template <class V>
class Exponential {
  using T = Element<V>;
  static constexpr int terms = sizeof(T) == 8 ? 19 : 12;  // for eigenvalues up to 1
  static constexpr int max_squarings = 12;

  Matrix<V> q, q2;
  V c0, c1, shrink;  // X is scaled by `shrink`, a power of 1/2

  // The sums over n of i^n s[n + k] / n! for k = -1 .. Count - 2, where s[n] is the coefficient of
  // Q^2 in Q^n or its derivative. Both sequences are real.
  template <int Count>
  static TL_INLINE void sum_series(const V* s, Complex<V> (&sums)[Count]) {
    TL_EACH(k, Count) sums[k] = {V{}, V{}};
    double weight = 1;
    TL_EACH(n, terms) {
      TL_EACH(k, Count) if (n + k >= 3) (n % 2 ? sums[k].im : sums[k].re) += T(weight) * s[n + k - 1];
      weight /= n % 2 ? -(n + 1) : n + 1;
    }
  }

  TL_INLINE void powers(V (&s)[terms + 1]) const {
    s[0] = s[1] = V{}, s[2] = splat<V>(1);
    TL_EACH(n, terms - 2) s[n + 3] = c1 * s[n + 1] + c0 * s[n];
  }

  TL_INLINE Matrix<V> polynomial(const Complex<V> (&sums)[3]) const {
    Matrix<V> e;
    TL_EACH(k, 9) {
      e.entry[k] = sums[2] * q.entry[k];
      add_product(e.entry[k], sums[1], q2.entry[k]);
    }
    TL_EACH(i, 3) e(i, i) = {1 + (e(i, i).re + c0 * sums[0].re), e(i, i).im + c0 * sums[0].im};
    return e;
  }

 public:
  TL_INLINE explicit Exponential(const Matrix<V>& x) {
    c1 = T(0.5) * inner(x, x).re;
    shrink = splat<V>(1);
    for (int n = 0; any(c1 > T(0.75)); ++n) {
      // Too large an argument gives NaN rather than a matrix outside the group.
      const V half = c1 > T(0.75) ? splat<V>(n < max_squarings ? T(0.5) : T(NAN)) : splat<V>(1);
      shrink *= half, c1 *= half * half;
    }
    TL_EACH(k, 9) q.entry[k] = {shrink * x.entry[k].im, -shrink * x.entry[k].re};
    q2 = mul(q, q);
    c0 = T(1.0 / 3) * inner(q, q2).re;
  }

  TL_INLINE Matrix<V> value() const {
    V s[terms + 1];
    Complex<V> sums[3];
    powers(s), sum_series(s, sums);
    Matrix<V> e = polynomial(sums);
    for (V left = shrink; any(left < 1); left += left) assign_where(e, left < 1, mul(e, e));
    return e;
  }

  // Returns exp(X), and turns the gradient g by exp(X) into the gradient by X, projected on su(3).
  TL_INLINE Matrix<V> pull_back(Matrix<V>& g) const {
    V s[terms + 1], ds[terms + 2];  // ds[n] = d s[n] / d c0, and d s[n] / d c1 = ds[n + 1]
    powers(s);
    ds[0] = ds[1] = ds[2] = V{};
    TL_EACH(n, terms - 1) ds[n + 3] = c1 * ds[n + 1] + (c0 * ds[n] + s[n]);
    Complex<V> a[3], b[4];
    sum_series(s, a), sum_series(ds, b);

    Matrix<V> e = polynomial(a);
    for (V left = shrink; any(left < 1); left += left) {
      Matrix<V> inner_g = mul<NA>(g, e);
      add_mul<AN>(inner_g, e, g);
      scale(inner_g, splat<V>(0.5));
      assign_where(g, left < 1, inner_g);
      assign_where(e, left < 1, mul(e, e));
    }

    const Complex<V> t0 = conj(trace(g)), t1 = inner(g, q), t2 = inner(g, q2);
    const V by_c0 = ((a[0] + c0 * b[0]) * t0 + b[2] * t1 + b[1] * t2).re;
    const V by_c1 = (c0 * b[1] * t0 + b[3] * t1 + b[2] * t2).re;
    // Gamma of appendix C, of which only the Hermitian part counts.
    Matrix<V> twice_hermitian, gamma;
    TL_EACH(i, 3) TL_EACH(j, 3) {
      twice_hermitian(i, j) = a[1] * conj(g(j, i));
      add_product<true>(twice_hermitian(i, j), a[1], g(i, j));
      gamma(i, j) = by_c0 * q2(i, j) + by_c1 * q(i, j);
      add_product<true>(gamma(i, j), a[2], g(i, j));
    }
    add_mul(gamma, twice_hermitian, q);
    TL_EACH(k, 9) gamma.entry[k] = {-gamma.entry[k].im, gamma.entry[k].re};
    g = project(gamma);
    return e;
  }
};

template <class V>
TL_CALLED Matrix<V> exponential(const Matrix<V>& x) {
  return Exponential<V>(x).value();
}

}  // namespace tl
