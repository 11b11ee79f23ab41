// exp(X) = f0 + f1 Q + f2 Q^2 for X = iQ in su(3), as in `lattice/_exponential.py`.
#pragma once
#include "algebra.h"

namespace tl {

template <class V>
class Exponential {
  using T = Element<V>;
  static constexpr int terms = sizeof(T) == 8 ? 19 : 12;  // for eigenvalues up to 1
  static constexpr int max_squarings = 12;

  Algebra<V> x, x2;  // i Q and i Q^2

  static TL_INLINE Complex<V> over_i(const Algebra<V>& a, int i, int j) { return {a(i, j).im, -a(i, j).re}; }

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
    const Complex<V> linear = {sums[2].im, -sums[2].re}, square = {sums[1].im, -sums[1].re};
    Matrix<V> e;
    TL_EACH(i, 3) TL_EACH(j, 3) {
      e(i, j) = i == j ? c0 * sums[0] : Complex<V>{-V{}, -V{}};
      add_product(e(i, j), x2, i, j, square), add_product(e(i, j), x, i, j, linear);
      if (i == j) e(i, j).re += 1;
    }
    return e;
  }

 public:
  V c0, c1, shrink;  // det Q and tr Q^2 / 2, after X is scaled by `shrink`, a power of 1/2

  static TL_INLINE bool is_large(const Algebra<V>& x) { return any(inner(x, x) > T(1.5)); }

  TL_INLINE explicit Exponential(const Algebra<V>& exponent, bool large = true) : x(exponent) {
    c1 = T(0.5) * inner(x, x);
    shrink = splat<V>(1);
    if (large) {
      for (int n = 0; any(c1 > T(0.75)); ++n) {
        // Too large an argument gives NaN rather than a matrix outside the group.
        const V half = c1 > T(0.75) ? splat<V>(n < max_squarings ? T(0.5) : T(NAN)) : splat<V>(1);
        shrink *= half, c1 *= half * half;
      }
      TL_EACH(k, 9) x.real(k) *= shrink;
    }
    TL_EACH(i, 3) {
      const int j = (i + 1) % 3, k = (i + 2) % 3;
      x2.diagonal[i] = x.diagonal[i] * x.diagonal[i] + (norm(x.cyclic[i]) + norm(x.cyclic[k]));
      x2.cyclic[i] = (x.diagonal[i] + x.diagonal[j]) * x.cyclic[i];
      add_product<true, true>(x2.cyclic[i], {-x.cyclic[k].im, x.cyclic[k].re}, x.cyclic[j]);
    }
    c0 = T(1.0 / 3) * inner(x, x2);
  }

  // Of the scaled X.
  TL_INLINE Matrix<V> series() const {
    V s[terms + 1];
    Complex<V> sums[3];
    powers(s), sum_series(s, sums);
    return polynomial(sums);
  }

  TL_INLINE Matrix<V> value() const {
    Matrix<V> e = series();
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

    Matrix<V> e = polynomial(a), q, q2;
    for (V left = shrink; any(left < 1); left += left) {
      Matrix<V> inner_g = mul<NA>(g, e);
      add_mul<AN>(inner_g, e, g);
      scale(inner_g, splat<V>(0.5));
      assign_where(g, left < 1, inner_g);
      assign_where(e, left < 1, mul(e, e));
    }

    TL_EACH(i, 3) TL_EACH(j, 3) q(i, j) = over_i(x, i, j), q2(i, j) = over_i(x2, i, j);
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
TL_CALLED Matrix<V> exponential(const Algebra<V>& x) {
  return Exponential<V>(x).value();
}

// For Y, the gradient by a rotation from the left of exp(X), the gradient by X. That is
// (1 - exp(-ad X)) / ad X applied to Y. The eigenvalues of X may differ by at most 2.
template <class V>
TL_INLINE Algebra<V> exponential_transposed(const Algebra<V>& x, const Algebra<V>& y) {
  using T = Element<V>;
  constexpr int terms = sizeof(T) == 8 ? 11 : 6;
  const Exponential<V> e(x, false);
  // Apart from 0, the eigenvalues of (ad X)^2 are the roots of this cubic. Both halves of the series
  // are reduced by it, which leaves six powers of ad X.
  const V cubic[3] = {4 * e.c1 * e.c1 * e.c1 - 27 * e.c0 * e.c0, 9 * e.c1 * e.c1, 6 * e.c1};
  V factors[2][3] = {};
  double weight = 1;
  TL_EACH(n, 2 * terms + 1) weight /= n + 1;
  TL_EACH(n, 2 * terms) {
    V(&p)[3] = factors[1 - n % 2];
    const V top = p[2];
    p[2] = p[1] - cubic[2] * top, p[1] = p[0] - cubic[1] * top, p[0] = T(weight) - cubic[0] * top;
    weight *= 2 * terms + 1 - n;
  }
  const auto times_y = [&](int power) {
    return Algebra<V>::of([&](int k) { return power ? factors[1 - power % 2][(power - 1) / 2] * y.real(k) : y.real(k); });
  };
  Algebra<V> sum = times_y(6);
  TL_EACH(n, 6) sum = plus_commutator(times_y(5 - n), sum, x);
  return sum;
}

}  // namespace tl
