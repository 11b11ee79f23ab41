// Staying on the group, as in `lattice/_groups.py`.
#pragma once
#include "matrix.h"

namespace tl {

// The last row of a special unitary matrix follows from the others. Up to SU(3) it is cheaper to find
// it again than to read it, or to carry it through a product.
constexpr int kept_rows = colours <= 3 ? colours - 1 : colours;

template <class V>
using Rows = std::conditional_t<kept_rows == colours, Matrix<V>, Numbers<V, kept_rows * colours>>;

// Makes the first rows orthonormal. With Close, they are so to rounding already, which spares the roots.
// A zero row stays zero.
template <bool Close, class V>
TL_INLINE void orthonormalise(Matrix<V>& u) {
#if TL_COLOURS <= 3
  TL_UNROLL
#else
  TL_ROLLED
#endif
  for (int i = 0; i < kept_rows; ++i) {
    V length2 = norm(u(i, 0));
    TL_EACH(j, colours - 1) length2 += norm(u(i, j + 1));
    const V factor = Close ? 1 + (1 - length2) / 2 : 1 / square_root(length2 + Element<V>(1e-37));
    TL_EACH(j, colours) u(i, j) = factor * u(i, j);
    for (int later = i + 1; later < kept_rows; ++later) {
      Complex<V> overlap = {};
      TL_EACH(j, colours) add_product<true>(overlap, u(i, j), u(later, j));
      TL_EACH(j, colours) u(later, j) = u(later, j) - overlap * u(i, j);
    }
  }
}

#if TL_COLOURS <= 3
// sum += the conjugate cofactor of u(i, j), which for a special unitary matrix is that entry.
template <class V, int N>
TL_INLINE void add_cofactor(Complex<V>& sum, const Numbers<V, N>& u, int i, int j) {
  if constexpr (colours == 2) {
    const Complex<V> opposite = conj(u.entry[3 - 2 * i - j]);
    sum = i == j ? sum + opposite : sum - opposite;
  } else {
    const int m = (i + 1) % 3 * 3, n = (i + 2) % 3 * 3, k = (j + 1) % 3, l = (j + 2) % 3;
    add_product<true, true>(sum, u.entry[m + k], u.entry[n + l]);
    add_product<true, true>(sum, {-u.entry[m + l].re, -u.entry[m + l].im}, u.entry[n + k]);
  }
}

// Sets the last row of a special unitary matrix from the others.
template <class V>
TL_INLINE void complete(Matrix<V>& u) {
  TL_EACH(j, colours) u(kept_rows, j) = {-V{}, -V{}}, add_cofactor(u(kept_rows, j), u, kept_rows, j);
}

template <bool Close = false, class V>
TL_INLINE void reunitarize(Matrix<V>& u) {
  orthonormalise<Close>(u), complete(u);
}

// Close to the element of the group that is nearest to x. Newton's iteration for that takes the mean of
// a matrix and its cofactors, which err in opposite ways. A sum of elements of SU(2) needs only scaling.
template <class V>
TL_INLINE Matrix<V> nearest_in_group(const Matrix<V>& x) {
  Matrix<V> unit = copy_of(x), once, twice;
  scale(unit, square_root(colours / inner(x, x).re));
  if constexpr (colours == 2) return reunitarize(unit), copy_of(unit);
  TL_EACH_ENTRY(i, j) once(i, j) = unit(i, j), add_cofactor(once(i, j), unit, i, j);
  // `once` is twice the mean. The phase of det x would otherwise be left on the third row alone.
  Complex<V> determinant{};
  TL_EACH(j, colours) add_product<false, true>(determinant, unit(0, j), once(0, j));
  const Complex<V> turn{splat<V>(2), determinant.im * Element<V>(-1.0 / 3)};
  TL_EACH(i, kept_rows) TL_EACH(j, colours) twice(i, j) = turn * once(i, j), add_cofactor(twice(i, j), once, i, j);
  reunitarize(twice);
  return twice;
}
#else
// Of a unitary matrix, and 0 of a zero one. Each step reflects a column onto its axis, which leaves a
// smaller unitary matrix. That divides by at least 1, so the lanes need no pivots of their own.
template <class V>
TL_CALLED Complex<V> determinant(const Matrix<V>& u) {
  Matrix<V> m = copy_of(u);
  Complex<V> found{splat<V>(1), V{}};
  TL_EACH(p, colours - 1) {
    const V size = square_root(norm(m(p, p)));
    const auto usable = size > Element<V>(1e-15);
    Complex<V> phase = (usable ? 1 / size : V{}) * m(p, p);
    phase.re = usable ? phase.re : splat<V>(1);
    const Complex<V> inverse = (-1 / (1 + size)) * conj(phase);
    found = found * phase;
    TL_ROLLED for (int i = p + 1; i < colours; ++i) {
      const Complex<V> factor = inverse * m(i, p);
      TL_EACH(j, colours) if (j > p) add_product(m(i, j), factor, m(p, j));
    }
  }
  return found * m(colours - 1, colours - 1);
}

template <class V>
TL_INLINE void turn_last_row(Matrix<V>& u, Complex<V> phase) {
  TL_EACH(j, colours) u(colours - 1, j) = phase * u(colours - 1, j);
}

template <bool Close = false, class V>
TL_CALLED void reunitarize(Matrix<V>& u) {
  orthonormalise<Close>(u), turn_last_row(u, conj(determinant(u)));
}

// A step of Newton and Schulz, which brings the singular values of x closer together.
template <class V>
TL_CALLED Matrix<V> evened_out(const Matrix<V>& x) {
  Matrix<V> factor = hermitian_product<AN>(x, x);
  scale(factor, Element<V>(-0.5 * colours) / trace(factor).re);
  TL_EACH(i, colours) factor(i, i).re += Element<V>(1.5);
  return mul(x, factor);
}

// Close to the element of the group that is nearest to x.
template <class V>
TL_CALLED Matrix<V> nearest_in_group(const Matrix<V>& x) {
  Matrix<V> w = colours > 5 ? evened_out(evened_out(evened_out(x))) : evened_out(evened_out(x));
  orthonormalise<false>(w);
  // All rows share the phase, as far as first order finds it. The last row takes what is left.
  Complex<V> left = determinant(w), turn{splat<V>(colours), -left.im};
  turn = (1 / square_root(norm(turn))) * turn;
  TL_EACH(k, matrix_entries) w.entry[k] = turn * w.entry[k];
  TL_EACH(i, colours) left = left * turn;
  turn_last_row(w, conj(left));
  return w;
}
#endif

// NaN counts as on the group, so that one lost replica does not change the rounding of the others.
template <class V>
TL_INLINE bool is_off_group(const Matrix<V>& u) {
  constexpr Element<V> rounding = (sizeof(Element<V>) == 8 ? 3e-14 : 1e-5) * (colours > 3 ? colours / 3.0 : 1);
  Matrix<V> projected = copy_of(u);
  reunitarize(projected);
  V defect{};
  TL_EACH(k, matrix_entries) defect += norm(projected.entry[k] - u.entry[k]);
  return any(defect > rounding * rounding);
}

}  // namespace tl
