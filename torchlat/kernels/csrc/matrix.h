// Complex numbers and 3x3 matrices over any lane type.
#pragma once
#include "lanes.h"

#define TL_EACH(i, n) TL_UNROLL for (int i = 0; i < n; ++i)

namespace tl {

template <class V>
struct Complex {
  V re, im;
  friend TL_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
  friend TL_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
  friend TL_INLINE Complex operator*(V a, Complex b) { return {a * b.re, a * b.im}; }
  friend TL_INLINE Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
  }
  friend TL_INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
  friend TL_INLINE V norm(Complex a) { return a.re * a.re + a.im * a.im; }
};

// sum += a b, with either factor conjugated, as four fused multiply-adds.
template <bool ConjA = false, bool ConjB = false, class V>
TL_INLINE void add_product(Complex<V>& sum, Complex<V> a, Complex<V> b) {
  sum.re += a.re * b.re;
  sum.re = ConjA == ConjB ? sum.re - a.im * b.im : sum.re + a.im * b.im;
  sum.im = ConjB ? sum.im - a.re * b.im : sum.im + a.re * b.im;
  sum.im = ConjA ? sum.im - a.im * b.re : sum.im + a.im * b.re;
}

// A quark field at a site, a U(1) link, or the first two rows of an SU(3) link.
template <class V, int N>
struct Numbers {
  static constexpr int reals = 2 * N;
  Complex<V> entry[N];
  TL_INLINE const Numbers& operator*() const { return *this; }
  TL_INLINE V& real(int k) { return k % 2 ? entry[k / 2].im : entry[k / 2].re; }
  TL_INLINE const V& real(int k) const { return k % 2 ? entry[k / 2].im : entry[k / 2].re; }
};

template <class V>
struct Matrix : Numbers<V, 9> {
  TL_INLINE const Matrix& operator*() const { return *this; }
  TL_INLINE Complex<V>& operator()(int i, int j) { return this->entry[3 * i + j]; }
  TL_INLINE const Complex<V>& operator()(int i, int j) const { return this->entry[3 * i + j]; }
};

// Explicit stores: `= {}` becomes a slow string instruction under g++.
template <class V>
TL_INLINE Matrix<V> zero() {
  Matrix<V> z;
  TL_EACH(k, 9) z.entry[k] = {V{}, V{}};
  return z;
}

// Which factors of a product enter as their adjoints: N for neither, A for adjoint.
enum Form { NN, NA, AN };

template <Form F, bool Accumulate, int Rows, class V>
TL_INLINE void multiply_into(Matrix<V>& __restrict out, const Matrix<V>& a, const Matrix<V>& b) {
  // Left rolled on a CPU, or the compiler hoists all of b into registers that do not exist.
#ifdef __CUDACC__
  TL_UNROLL
#else
#pragma GCC unroll 1
#endif
  for (int i = 0; i < Rows; ++i) {
#ifndef __CUDACC__
    asm volatile("" ::: "memory");
#endif
    Complex<V> row[3];
    TL_EACH(j, 3) row[j] = Accumulate ? out(i, j) : Complex<V>{-V{}, -V{}};  // -0 + x folds to x
    TL_EACH(k, 3) TL_EACH(j, 3)
      add_product<F == AN, F == NA>(row[j], F == AN ? a(k, i) : a(i, k), F == NA ? b(j, k) : b(k, j));
    TL_EACH(j, 3) out(i, j) = row[j];
  }
}

template <Form F, int Rows, class V>
TL_CALLED Matrix<V> matrix_product(const Matrix<V>& a, const Matrix<V>& b) {
  Matrix<V> out;
  multiply_into<F, false, Rows>(out, a, b);
  return out;
}

template <Form F, class V>
TL_CALLED void add_matrix_product(Matrix<V>& sum, const Matrix<V>& a, const Matrix<V>& b) {
  multiply_into<F, true, 3>(sum, a, b);
}

// The factors are matrices, or handles to them. With Rows = 2 the third row is left unset.
template <Form F = NN, int Rows = 3, class A, class B>
TL_INLINE auto mul(const A& a, const B& b) -> decltype(matrix_product<F, Rows>(*a, *b)) {
  return matrix_product<F, Rows>(*a, *b);
}

template <Form F = NN, class V, class A, class B>
TL_INLINE auto add_mul(Matrix<V>& sum, const A& a, const B& b) -> decltype(void(*a)) {
  add_matrix_product<F>(sum, *a, *b);
}

// Vector by vector, since g++ copies a whole struct in 16-byte pieces, which stalls the next load.
template <class Value>
TL_INLINE void assign(Value& a, const Value& b) {
  TL_EACH(k, Value::reals) a.real(k) = b.real(k);
}

template <class V>
TL_INLINE Matrix<V> copy_of(const Matrix<V>& a) {
  Matrix<V> copy;
  assign(copy, a);
  return copy;
}

template <class V, class Factor>
TL_INLINE void add_scaled(Matrix<V>& sum, Factor factor, const Matrix<V>& a) {
  const std::conditional_t<is_scalar<Factor>, Element<V>, V> weight = factor;
  TL_EACH(k, 18) sum.real(k) += weight * a.real(k);
}

template <class V>
TL_INLINE void scale(Matrix<V>& a, V factor) {
  TL_EACH(k, 18) a.real(k) *= factor;
}

template <class V, class Mask>
TL_INLINE void assign_where(Matrix<V>& a, const Mask& mask, const Matrix<V>& b) {
  TL_EACH(k, 18) a.real(k) = mask ? b.real(k) : a.real(k);
}

template <class V>
TL_INLINE Complex<V> trace(const Matrix<V>& a) {
  return a(0, 0) + a(1, 1) + a(2, 2);
}

// tr(a^dagger b)
template <class V>
TL_INLINE Complex<V> inner(const Matrix<V>& a, const Matrix<V>& b) {
  Complex<V> rows[3] = {};
  TL_EACH(j, 3) TL_EACH(i, 3) add_product<true>(rows[i], a(i, j), b(i, j));
  return rows[0] + rows[1] + rows[2];
}

// sum += the conjugate cofactor of u(i, j), which for a special unitary matrix is that entry.
template <class V, int N>
TL_INLINE void add_cofactor(Complex<V>& sum, const Numbers<V, N>& u, int i, int j) {
  const int m = (i + 1) % 3 * 3, n = (i + 2) % 3 * 3, k = (j + 1) % 3, l = (j + 2) % 3;
  add_product<true, true>(sum, u.entry[m + k], u.entry[n + l]);
  add_product<true, true>(sum, {-u.entry[m + l].re, -u.entry[m + l].im}, u.entry[n + k]);
}

// Sets the third row of a special unitary matrix from the first two.
template <class V>
TL_INLINE void complete(Matrix<V>& u) {
  TL_EACH(j, 3) u(2, j) = {-V{}, -V{}}, add_cofactor(u(2, j), u, 2, j);
}

// NaN counts as on the group, so that one lost replica does not change the rounding of the others.
template <class V>
TL_INLINE bool is_off_group(const Matrix<V>& u) {
  constexpr Element<V> rounding = sizeof(Element<V>) == 8 ? 3e-14 : 1e-5;
  Complex<V> overlaps[3] = {};
  TL_EACH(j, 3) TL_EACH(n, 3) add_product<true>(overlaps[n], u(n / 2, j), u(n > 0, j));
  const V length = overlaps[0].re, excess = length > 0 ? length - 1 : length, unequal = overlaps[2].re - length;
  V defect = excess * excess + unequal * unequal + norm(overlaps[1]);
  Matrix<V> completed = copy_of(u);
  complete(completed);
  TL_EACH(j, 3) defect += norm(completed(2, j) - u(2, j));
  return any(defect > rounding * rounding);
}

// With Close, u is unitary to rounding already, which spares the roots. A zero link stays zero.
template <bool Close = false, class V>
TL_INLINE void reunitarize(Matrix<V>& u) {
  const auto normalise = [&](int i) {
    const V length2 = norm(u(i, 0)) + norm(u(i, 1)) + norm(u(i, 2));
    const V factor = Close ? 1 + (1 - length2) / 2 : 1 / square_root(length2 + Element<V>(1e-37));
    TL_EACH(j, 3) u(i, j) = factor * u(i, j);
  };
  normalise(0);
  Complex<V> overlap = {};
  TL_EACH(j, 3) add_product<true>(overlap, u(0, j), u(1, j));
  TL_EACH(j, 3) u(1, j) = u(1, j) - overlap * u(0, j);
  normalise(1);
  complete(u);
}

}  // namespace tl
