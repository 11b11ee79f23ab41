// Anti-Hermitian N x N matrices as N^2 real numbers.
#pragma once
#include "unitary.h"

namespace tl {

// X(i, i) = i diagonal[i], and X(k % N, column_of(k)) = cyclic[k].
template <class V>
struct Algebra {
  static constexpr int reals = matrix_entries;
  V diagonal[colours];
  Complex<V> cyclic[off_diagonal];
  TL_INLINE const Algebra& operator*() const { return *this; }
  TL_INLINE V& real(int k) { return reinterpret_cast<V*>(this)[k]; }
  TL_INLINE const V& real(int k) const { return const_cast<Algebra*>(this)->real(k); }
  TL_INLINE Complex<V> operator()(int i, int j) const {
    if (i == j) return {V{}, diagonal[i]};
    const int own = (j - i + colours - 1) % colours * colours + i, mirrored = (i - j + colours - 1) % colours * colours + j;
    return own < off_diagonal ? cyclic[own] : Complex<V>{-cyclic[mirrored].re, cyclic[mirrored].im};
  }

  template <class F>
  static TL_INLINE Algebra of(F number) {
    Algebra x;
    TL_EACH(k, reals) x.real(k) = number(k);
    return x;
  }
  static TL_INLINE Algebra zero() { return of([](int) { return V{}; }); }
  friend TL_INLINE Algebra operator+(const Algebra& a, const Algebra& b) {
    return of([&](int k) { return a.real(k) + b.real(k); });
  }
  friend TL_INLINE Algebra operator-(const Algebra& a, const Algebra& b) {
    return of([&](int k) { return a.real(k) - b.real(k); });
  }
  friend TL_INLINE Algebra operator*(Element<V> factor, const Algebra& a) {
    return of([&](int k) { return factor * a.real(k); });
  }
};

template <class V>
TL_INLINE void add_scaled(Algebra<V>& sum, Element<V> factor, const Algebra<V>& x) {
  TL_EACH(k, matrix_entries) sum.real(k) += factor * x.real(k);
}

// factor (a - a^dagger) / 2
template <class V>
TL_INLINE Algebra<V> anti_hermitian(const Matrix<V>& a, Element<V> factor = 1) {
  Algebra<V> x;
  TL_EACH(i, colours) x.diagonal[i] = factor * a(i, i).im;
  TL_EACH(k, off_diagonal) x.cyclic[k] = splat<V>(factor / 2) * (a(k % colours, column_of(k)) - conj(a(column_of(k), k % colours)));
  return x;
}

template <class V>
TL_INLINE Algebra<V> traceless(Algebra<V> x) {
  V sum = x.diagonal[0];
  TL_EACH(i, colours - 1) sum += x.diagonal[i + 1];
  const V mean = sum * Element<V>(1.0 / colours);
  TL_EACH(i, colours) x.diagonal[i] -= mean;
  return x;
}

// Of anything that gives its entries as x(i, j).
template <class Entries, class V = decltype(+std::declval<const Entries&>()(0, 0).re)>
TL_INLINE Matrix<V> as_matrix(const Entries& x) {
  Matrix<V> m;
  TL_EACH_ENTRY(i, j) m(i, j) = x(i, j);
  return m;
}

// factor (a - a^dagger) / 2 without its trace.
template <class V>
TL_INLINE Matrix<V> project(const Matrix<V>& a, Element<V> factor = 1) {
  return as_matrix(traceless(anti_hermitian(a, factor)));
}

// tr(a^dagger b)
template <class V>
TL_INLINE V inner(const Algebra<V>& a, const Algebra<V>& b) {
  V on = a.real(0) * b.real(0), off = a.real(colours) * b.real(colours);
  TL_EACH(k, matrix_entries) if (k != 0 && k != colours) (k < colours ? on : off) += a.real(k) * b.real(k);
  return on + 2 * off;
}

// sum += X(i, j) b, or with b conjugated.
template <bool Conj = false, class V>
TL_INLINE void add_product(Complex<V>& sum, const Algebra<V>& x, int i, int j, Complex<V> b) {
  if (i != j) return add_product<false, Conj>(sum, x(i, j), b);
  sum.re = Conj ? sum.re + x.diagonal[i] * b.im : sum.re - x.diagonal[i] * b.im;
  sum.im += x.diagonal[i] * b.re;
}

template <class V>
TL_INLINE Matrix<V> product(const Algebra<V>& x, const Matrix<V>& u) {
  if constexpr (colours > 3) return mul(as_matrix(x), u);
  Matrix<V> out;
  TL_EACH_ENTRY(j, i) {
    out(i, j) = {-V{}, -V{}};  // -0 + x folds to x
    TL_EACH(k, colours) add_product(out(i, j), x, i, k, u(k, j));
  }
  return out;
}

#if TL_COLOURS == 3
// sum + [a, b]
template <class V>
TL_INLINE Algebra<V> plus_commutator(Algebra<V> sum, const Algebra<V>& a, const Algebra<V>& b) {
  V turn[3];
  TL_EACH(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    const V by_a = a.diagonal[i] - a.diagonal[j], by_b = b.diagonal[i] - b.diagonal[j];
    Complex<V>& entry = sum.cyclic[i];
    entry.re -= by_a * b.cyclic[i].im, entry.im += by_a * b.cyclic[i].re;
    entry.re += by_b * a.cyclic[i].im, entry.im -= by_b * a.cyclic[i].re;
    add_product<true, true>(entry, a.cyclic[k], b.cyclic[j]);
    add_product<true, true>(entry, {-b.cyclic[k].re, -b.cyclic[k].im}, a.cyclic[j]);
    turn[i] = a.cyclic[i].im * b.cyclic[i].re - a.cyclic[i].re * b.cyclic[i].im;
  }
  TL_EACH(i, 3) sum.diagonal[i] += 2 * (turn[(i + 2) % 3] - turn[i]);
  return sum;
}

// U X U^dagger for unitary U. That takes X from the end of a link to its start, and Forward the other way.
template <bool Forward = false, class V>
TL_INLINE Algebra<V> transported(const Matrix<V>& u, Algebra<V> x) {
  // The identity stays as it is, so the last diagonal entry can be taken out of all three.
  const V shift = x.diagonal[2];
  x.diagonal[0] -= shift, x.diagonal[1] -= shift;
  const auto entry = [&](int i, int j) { return Forward ? u(j, i) : u(i, j); };
  Complex<V> y[2][3];
  TL_EACH(i, 2) {
    Complex<V> row[3];
    TL_EACH(j, 3) row[j] = y[i][j] = {-V{}, -V{}};
    TL_EACH(k, 3) TL_EACH(j, 3) if (j + k < 4) add_product<Forward>(row[j], x, k, j, entry(i, k));
    TL_EACH(k, 3) TL_EACH(j, 3) if (j >= i) add_product<false, !Forward>(y[i][j], row[k], entry(j, k));
  }
  const V last = (x.diagonal[0] - y[0][0].im) + (x.diagonal[1] - y[1][1].im);
  return {{y[0][0].im + shift, y[1][1].im + shift, last + shift}, {y[0][1], y[1][2], {-y[0][2].re, y[0][2].im}}};
}
#else
template <class V>
TL_CALLED_FROM_SU3 Algebra<V> plus_commutator(const Algebra<V>& sum, const Algebra<V>& a, const Algebra<V>& b) {
  return sum + anti_hermitian(product(a, as_matrix(b)), 2);
}

template <bool Forward = false, class V>
TL_CALLED_FROM_SU3 Algebra<V> transported(const Matrix<V>& u, const Algebra<V>& x) {
  Algebra<V> y;
  half_product<Forward ? NN : NA>(mul<Forward ? AN : NN>(u, as_matrix(x)), u,
      [&](int i, Complex<V> z) { y.diagonal[i] = z.im; }, [&](int k, Complex<V> z) { y.cyclic[k] = z; });
  return y;
}
#endif

}  // namespace tl
