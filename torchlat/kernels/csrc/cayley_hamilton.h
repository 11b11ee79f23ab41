// exp(X) = f0 + f1 Q + f2 Q^2 for X = iQ in su(2) or su(3), where Q^3 = c1 Q + c0.
#pragma once
#include "algebra.h"

namespace tl {

template <class V>
class Series {
  using T = Element<V>;
  static constexpr int terms = sizeof(T) == 8 ? 19 : 12;  // for eigenvalues up to 1

 public:
  Algebra<V> x, x2;  // i Q and i Q^2
  V c0, c1;          // tr Q^3 / 3 and tr Q^2 / 2

  TL_INLINE explicit Series(const Algebra<V>& exponent) : x(exponent), c0{}, c1(T(0.5) * inner(x, x)) {
    if constexpr (colours == 3) {
      TL_EACH(i, 3) {
        const int j = (i + 1) % 3, k = (i + 2) % 3;
        x2.diagonal[i] = x.diagonal[i] * x.diagonal[i] + (norm(x.cyclic[i]) + norm(x.cyclic[k]));
        x2.cyclic[i] = (x.diagonal[i] + x.diagonal[j]) * x.cyclic[i];
        add_product<true, true>(x2.cyclic[i], {-x.cyclic[k].im, x.cyclic[k].re}, x.cyclic[j]);
      }
      c0 = T(1.0 / 3) * inner(x, x2);
    } else {
      x2 = Algebra<V>::of([&](int k) { return k < colours ? c1 : V{}; });
    }
  }

  TL_INLINE Matrix<V> value() const {
    V s[terms + 1];  // the coefficient of Q^2 in Q^n
    s[0] = s[1] = V{}, s[2] = splat<V>(1);
    TL_EACH(n, terms - 2) s[n + 3] = c1 * s[n + 1] + c0 * s[n];
    Complex<V> sums[3] = {};  // over n of i^n s[n + k - 1] / n!
    double weight = 1;
    TL_EACH(n, terms) {
      TL_EACH(k, 3) if (n + k >= 3) (n % 2 ? sums[k].im : sums[k].re) += T(weight) * s[n + k - 1];
      weight /= n % 2 ? -(n + 1) : n + 1;
    }
    const Complex<V> linear = {sums[2].im, -sums[2].re}, square = {sums[1].im, -sums[1].re};
    Matrix<V> e;
    TL_EACH_ENTRY(i, j) {
      e(i, j) = i == j ? c0 * sums[0] : Complex<V>{-V{}, -V{}};
      add_product(e(i, j), x2, i, j, square), add_product(e(i, j), x, i, j, linear);
      if (i == j) e(i, j).re += 1;
    }
    return e;
  }
};

// For Y, the gradient by a rotation from the left of exp(X), the gradient by X. That is
// (1 - exp(-ad X)) / ad X applied to Y. The eigenvalues of X may differ by at most 2.
template <class V>
TL_INLINE Algebra<V> exponential_transposed(const Algebra<V>& x, const Algebra<V>& y) {
  using T = Element<V>;
  constexpr int terms = sizeof(T) == 8 ? 11 : 6;
  const Series<V> e(x);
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
