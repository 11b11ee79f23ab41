// Complex numbers and N x N matrices over any lane type.
#pragma once
#include "lanes.h"

#define TL_EACH(i, n) TL_UNROLL for (int i = 0; i < n; ++i)
#define TL_EACH_ENTRY(i, j) TL_EACH(i, colours) TL_EACH(j, colours)
#ifdef __CUDACC__
#define TL_ROLLED _Pragma("unroll 1")
#else
#define TL_ROLLED _Pragma("GCC unroll 1")
#endif

// In SU(2) a product, a staple or an update is too short to be worth a call.
#if TL_COLOURS == 2
#define TL_CALLED_FROM_SU3 TL_INLINE
#else
#define TL_CALLED_FROM_SU3 TL_CALLED
#endif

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

// A quark field at a site, a U(1) link, or some rows of an SU(N) link.
template <class V, int N>
struct Numbers {
  static constexpr int reals = 2 * N;
  Complex<V> entry[N];
  TL_INLINE const Numbers& operator*() const { return *this; }
  TL_INLINE V& real(int k) { return reinterpret_cast<V*>(this)[k]; }
  TL_INLINE const V& real(int k) const { return reinterpret_cast<const V*>(this)[k]; }
};

constexpr int matrix_entries = colours * colours, matrix_reals = 2 * matrix_entries;

template <class V>
struct Matrix : Numbers<V, matrix_entries> {
  TL_INLINE const Matrix& operator*() const { return *this; }
  TL_INLINE Complex<V>& operator()(int i, int j) { return this->entry[colours * i + j]; }
  TL_INLINE const Complex<V>& operator()(int i, int j) const { return this->entry[colours * i + j]; }
};

// Explicit stores: `= {}` becomes a slow string instruction under g++.
template <class V>
TL_INLINE Matrix<V> zero() {
  Matrix<V> z;
  TL_EACH(k, matrix_entries) z.entry[k] = {V{}, V{}};
  return z;
}

// Which factors of a product enter as their adjoints: N for neither, A for adjoint.
enum Form { NN, NA, AN, AA };

// sum += the term k of the entry (i, j) of a product.
template <Form F, class V>
TL_INLINE void add_term(Complex<V>& sum, const Matrix<V>& a, const Matrix<V>& b, int i, int j, int k) {
  add_product<bool(F & AN), bool(F & NA)>(sum, F & AN ? a(k, i) : a(i, k), F & NA ? b(j, k) : b(k, j));
}

// Keeps the compiler of a CPU from hoisting a whole matrix into registers that do not exist.
TL_INLINE void forget_loads() {
#ifndef __CUDACC__
  asm volatile("" ::: "memory");
#endif
}

// `each_row(i)` is called before row i.
template <Form F, bool Accumulate, class V, class EachRow>
TL_INLINE void multiply_into(Matrix<V>& __restrict out, const Matrix<V>& a, const Matrix<V>& b, EachRow each_row) {
  constexpr int columns = colours > 6 ? 4 : colours;  // whose sums fit 16 registers
#if TL_COLOURS == 2 || (TL_COLOURS == 3 && defined(__CUDACC__))
  TL_UNROLL
#else
  TL_ROLLED
#endif
  for (int i = 0; i < colours; ++i) {
    each_row(i);
    TL_UNROLL for (int first = 0; first < colours; first += columns) {
      if (colours > 2) forget_loads();
      const int count = first + columns > colours ? colours - first : columns;
      Complex<V> row[columns];
      TL_EACH(j, count) row[j] = Accumulate ? out(i, first + j) : Complex<V>{-V{}, -V{}};  // -0 + x folds to x
      TL_EACH(k, colours) TL_EACH(j, count) add_term<F>(row[j], a, b, i, first + j, k);
      TL_EACH(j, count) out(i, first + j) = row[j];
    }
  }
}

template <Form F, class V>
TL_CALLED_FROM_SU3 Matrix<V> matrix_product(const Matrix<V>& a, const Matrix<V>& b) {
  Matrix<V> out;
  multiply_into<F, false>(out, a, b, [](int) {});
  return out;
}

template <Form F, class V>
TL_CALLED_FROM_SU3 void add_matrix_product(Matrix<V>& sum, const Matrix<V>& a, const Matrix<V>& b) {
  multiply_into<F, true>(sum, a, b, [](int) {});
}

// The factors are matrices, or handles to them.
template <Form F = NN, class A, class B>
TL_INLINE auto mul(const A& a, const B& b) -> decltype(matrix_product<F>(*a, *b)) {
  return matrix_product<F>(*a, *b);
}

template <Form F = NN, class V, class A, class B>
TL_INLINE auto add_mul(Matrix<V>& sum, const A& a, const B& b) -> decltype(void(*a)) {
  add_matrix_product<F>(sum, *a, *b);
}

// A Hermitian or anti-Hermitian matrix is known by its diagonal and by these entries: (i, i + d) with
// indices modulo N, for d up to N / 2. For an even N, the last d is needed only in half of the rows.
constexpr int off_diagonal = colours * (colours - 1) / 2;
constexpr int known_in_row(int i) { return (off_diagonal - i + colours - 1) / colours; }
constexpr int column_of(int k) { return (k + k / colours + 1) % colours; }  // its row is k % colours

// Those entries of a product, for half the work of all. It calls diagonal(i, z) and other(k, z).
template <Form F, class V, class Diagonal, class Other>
TL_INLINE void half_product(const Matrix<V>& a, const Matrix<V>& b, Diagonal diagonal, Other other) {
  TL_EACH(i, colours) {
    if (colours > 2) forget_loads();
    Complex<V> row[colours / 2 + 1];
    TL_EACH(d, colours / 2 + 1) row[d] = {-V{}, -V{}};
    TL_EACH(k, colours) TL_EACH(d, colours / 2 + 1)
      if (d <= known_in_row(i)) add_term<F>(row[d], a, b, i, (i + d) % colours, k);
    diagonal(i, row[0]);
    TL_EACH(d, colours / 2) if (d < known_in_row(i)) other(d * colours + i, row[d + 1]);
  }
}

// A product that is known to be Hermitian.
template <Form F = NN, class V>
TL_CALLED_FROM_SU3 Matrix<V> hermitian_product(const Matrix<V>& a, const Matrix<V>& b) {
  Matrix<V> out;
  half_product<F>(a, b, [&](int i, Complex<V> z) { out(i, i) = {z.re, V{}}; }, [&](int k, Complex<V> z) {
    out(k % colours, column_of(k)) = z, out(column_of(k), k % colours) = conj(z);
  });
  return out;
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
  TL_EACH(k, matrix_reals) sum.real(k) += weight * a.real(k);
}

template <class V>
TL_INLINE void scale(Matrix<V>& a, V factor) {
  TL_EACH(k, matrix_reals) a.real(k) *= factor;
}

template <class V, class Mask>
TL_INLINE void assign_where(Matrix<V>& a, const Mask& mask, const Matrix<V>& b) {
  TL_EACH(k, matrix_reals) a.real(k) = mask ? b.real(k) : a.real(k);
}

template <class V>
TL_INLINE Complex<V> trace(const Matrix<V>& a) {
  Complex<V> sum = a(0, 0);
  TL_EACH(i, colours - 1) sum = sum + a(i + 1, i + 1);
  return sum;
}

// tr(a^dagger b)
template <class V>
TL_INLINE Complex<V> inner(const Matrix<V>& a, const Matrix<V>& b) {
  Complex<V> rows[colours] = {};
  TL_EACH_ENTRY(j, i) add_product<true>(rows[i], a(i, j), b(i, j));
  TL_EACH(i, colours - 1) rows[0] = rows[0] + rows[i + 1];
  return rows[0];
}

}  // namespace tl
