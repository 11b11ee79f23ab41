// exp(X) for X in su(N) by its Taylor series, which has no trouble with equal eigenvalues.
#pragma once
#include "algebra.h"

namespace tl {

constexpr double inverse_factorial(int n) { return n ? inverse_factorial(n - 1) / n : 1; }

// exp(X) = C + X S, where C and S are series in X^2. They are summed three terms at a time, and all their
// products are Hermitian, so each takes half the work.
template <class V>
class Series {
  using T = Element<V>;
  static constexpr int triples = sizeof(T) == 8 ? 3 : 2;  // for eigenvalues up to 1

  // The sum of X^2n / (2n + odd)!, from the powers X^2, X^4 and X^6.
  template <int Odd, int Triple = 0>
  static TL_INLINE Matrix<V> sum(const Matrix<V>& x2, const Matrix<V>& x4, const Matrix<V>& x6) {
    constexpr int n = 6 * Triple + Odd;
    constexpr T first = inverse_factorial(n), second = inverse_factorial(n + 2), third = inverse_factorial(n + 4);
    Matrix<V> found = [&] {
      if constexpr (Triple + 1 < triples) return hermitian_product(x6, sum<Odd, Triple + 1>(x2, x4, x6));
      else return zero<V>();
    }();
    TL_EACH(k, matrix_reals) found.real(k) = found.real(k) + third * x4.real(k) + second * x2.real(k);
    TL_EACH(i, colours) found(i, i).re += first;
    return found;
  }

 public:
  Algebra<V> x;

  TL_INLINE explicit Series(const Algebra<V>& exponent) : x(exponent) {}

  TL_CALLED Matrix<V> value() const {
    const Matrix<V> x1 = as_matrix(x), x2 = hermitian_product(x1, x1), x4 = hermitian_product(x2, x2),
                    x6 = hermitian_product(x2, x4);
    Matrix<V> e = sum<0>(x2, x4, x6);
    half_product<NN>(x1, sum<1>(x2, x4, x6), [&](int i, Complex<V> z) { e(i, i).im = z.im; }, [&](int k, Complex<V> z) {
      Complex<V>&own = e(k % colours, column_of(k)), &mirrored = e(column_of(k), k % colours);
      own = own + z, mirrored = mirrored - conj(z);
    });
    return e;
  }
};

// For Y, the gradient by a rotation from the left of exp(X), the gradient by X. That is
// (1 - exp(-ad X)) / ad X applied to Y. The eigenvalues of X may differ by at most 2.
template <class V>
TL_CALLED Algebra<V> exponential_transposed(const Algebra<V>& x, const Algebra<V>& y) {
  using T = Element<V>;
  constexpr int most = sizeof(T) == 8 ? 22 : 12;
  constexpr T rounding = sizeof(T) == 8 ? 1e-16 : 3e-8;
  // Each lane takes as many terms as its own X needs, so that its result does not depend on the others.
  const V gap = square_root(2 * inner(x, x));  // no two eigenvalues differ by more
  V weights[most + 1], size = splat<V>(1);
  int last = 0;
  weights[0] = size;
  while (last < most && any((size *= gap * (T(1) / (last + 2))) > rounding))
    ++last, weights[last] = size > rounding ? weights[last - 1] * (T(1) / (last + 1)) : V{};

  const Matrix<V> right = as_matrix(x);
  Matrix<V> sum = as_matrix(y);
  scale(sum, weights[last]);
  while (last--) {
    const Matrix<V> m = mul(sum, right);
    TL_EACH(i, colours) sum(i, i).im = weights[last] * y.diagonal[i] + 2 * m(i, i).im;
    TL_EACH(k, off_diagonal) {
      const int i = k % colours, j = column_of(k);
      const Complex<V> z = weights[last] * y.cyclic[k] + (m(i, j) - conj(m(j, i)));
      sum(i, j) = z, sum(j, i) = {-z.re, z.im};
    }
  }
  return anti_hermitian(sum);
}

}  // namespace tl
