// Sums over the n x m Wilson loops of U(1) fields, with the replicas as lanes.
// `sums` are (batch, 3) doubles: those of Re and Im, and the winding number, which is Q for plaquettes.
#pragma once
#include "u1_fields.h"

namespace tl {
struct U1Loops {
  TL_ARGUMENTS((links, sums), (), (n, m))
};

// The gradient of w0 Re + w1 Im of the sum of plaquettes. `weights` is w, as (batch, 2) doubles.
struct U1PlaquettesBackward {
  TL_ARGUMENTS((links, weights, gradient), (), ())
};
}  // namespace tl

namespace tl::u1 {

TL_INLINE V magnitude(V v) { return v < 0 ? -v : v; }

// The field of products of `length` values from each site along one axis, 0 or 1.
inline std::vector<Complex<V>> extend(const Call& call, const Complex<V>* field, int axis, int length) {
  const int rows = call.extent[0], columns = call.extent[1];
  std::vector<Complex<V>> products(field, field + rows * columns);
  for (int k = 1; k < length; ++k)
    for (int t = 0; t < rows; ++t) {
      const Complex<V>* source = field + (axis ? t : (t + k) % rows) * columns;
      for (int x = 0, from = axis ? k % columns : 0; x < columns; ++x, from = from + 1 < columns ? from + 1 : 0)
        products[t * columns + x] = products[t * columns + x] * source[from];
    }
  return products;
}

template <class Stored>
void sum_loops(const Call& call, int64_t first_replica) {
  const Replicas replicas(call, U1Loops::Data::links, first_replica);
  Fields f;
  replicas.load<Stored>(f, 0, 1);
  // In an Abelian theory a loop is the product of the plaquettes inside it.
  auto loops = std::move(f.plaquettes);
  const int64_t sides[2] = {call.integer[U1Loops::Integer::n], call.integer[U1Loops::Integer::m]};
  for (int axis = 0; axis < 2; ++axis)
    if (sides[axis] > 1) loops = extend(call, loops.data(), axis, sides[axis]);

  Complex<V> sum{}, running{splat<V>(1), V{}};
  V winding{};
  for (const Complex<V>& loop : loops) {
    // The angles add up to 2 pi times the crossings of the negative real axis by their product.
    const Complex<V> next = running * loop;
    const V side = (running.im >= 0 ? splat<V>(1) : V{}) - (next.im >= 0 ? splat<V>(1) : V{});
    // This has the sign of the point where the chord between the two meets the real axis.
    const V crossing = running.re * magnitude(next.im) + next.re * magnitude(running.im);
    winding += crossing < 0 ? side : V{};
    sum = sum + loop, running = next;
  }
  const V results[3] = {sum.re, sum.im, winding + 0 * sum.re};  // NaN stays NaN
  double* sums = static_cast<double*>(call.data[U1Loops::Data::sums]);
  TL_EACH(k, 3) TL_EACH(l, W) sums[3 * replicas.row[l] + k] = lane(results[k], l);
}

template <class T>
void plaquettes_backward(const Call& call, int64_t replica) {
  using Data = U1PlaquettesBackward::Data;
  const int rows = call.extent[0], columns = call.extent[1], sites = rows * columns;
  const Complex<T>*time = static_cast<Complex<T>*>(call.data[Data::links]) + 2 * replica * sites, *space = time + sites;
  Complex<T>*by_time = static_cast<Complex<T>*>(call.data[Data::gradient]) + 2 * replica * sites, *by_space = by_time + sites;
  const double* weights = static_cast<const double*>(call.data[Data::weights]) + 2 * replica;
  const Complex<T> w{T(weights[0]), T(weights[1])};
  std::fill(by_time, by_time + 2 * sites, Complex<T>{});
  for (int t = 0; t < rows; ++t)
    for (int x = 0; x < columns; ++x) {
      const int here = t * columns + x, later = (t + 1 < rows ? t + 1 : 0) * columns + x;
      const int beside = x + 1 < columns ? here + 1 : t * columns;
      const Complex<T> by_lower = w * (space[here] * time[beside]), by_upper = conj(w) * (time[here] * space[later]);
      add_product<false, true>(by_time[here], by_lower, space[later]);
      add_product<false, true>(by_space[later], by_lower, time[here]);
      add_product<false, true>(by_space[here], by_upper, time[beside]);
      add_product<false, true>(by_time[beside], by_upper, space[here]);
    }
}

}  // namespace tl::u1
