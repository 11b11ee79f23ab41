// The multi-shift conjugate gradient of `fermions/_solver.py` for U(1), with the replicas as lanes.
// On such small lattices an iteration takes less time than a call from Python.
#pragma once
#include "u1_fields.h"

namespace tl {
// `source` is (batch, T, X) and `solutions` (batch, count, T, X), of which the even sites count. `shifts`
// are `count` increasing doubles. `record` (batch, 2) gets the iterations, and 1 if they were not enough.
struct U1Solve {
  TL_ARGUMENTS((links, source, shifts, solutions, record), (tolerance), (count, most))
};
}  // namespace tl

namespace tl::u1 {

using Quarks = std::vector<Complex<V>>;

// K from one parity to the other.
class HalfHop {
  struct Term {
    Complex<V> link;
    int from;
  };
  std::vector<Term> terms;

 public:
  HalfHop(const Fields& f, int rows, int columns, int parity) {
    for (int t = 0; t < rows; ++t)
      for (int x = (t + parity) % 2; x < columns; x += 2)
        for (int mu = 0; mu < 2; ++mu)
          for (int step : {1, -1}) {
            const int to = (mu ? t : (t + step + rows) % rows) * columns + (mu ? (x + step + columns) % columns : x);
            const int start = step > 0 ? t * columns + x : to;
            const bool flips = mu ? t % 2 : start / columns == rows - 1;
            const Complex<V> u = f.links[mu * rows * columns + start];
            terms.push_back({splat<V>(flips ? -0.5 * step : 0.5 * step) * (step > 0 ? u : conj(u)), to / 2});
          }
  }

  TL_INLINE Complex<V> at(size_t site, const Quarks& source) const {
    Complex<V> sums[2] = {};
    TL_EACH(k, 4) add_product(sums[k % 2], terms[4 * site + k].link, source[terms[4 * site + k].from]);
    return sums[0] + sums[1];
  }
};

template <class Stored>
void solve(const Call& call, int64_t first_replica) {
  using K = U1Solve;
  const Replicas replicas(call, K::Data::links, first_replica);
  const int rows = call.extent[0], columns = call.extent[1], half = rows * columns / 2;
  const int count = call.integer[K::Integer::count];
  const double* shifts = static_cast<const double*>(call.data[K::Data::shifts]);
  Fields f;
  replicas.load<Stored>(f, 0, 1);
  const HalfHop to_even(f, rows, columns, 0), to_odd(f, rows, columns, 1);
  const auto number = [&](int slot, int64_t field, int i) {
    return static_cast<Stored*>(call.data[slot]) + 2 * (field * 2 * half + 2 * i + 2 * i / columns % 2);
  };

  Quarks r(half), odd(half);
  V rr{}, iterations{}, carry{};
  for (int i = 0; i < half; ++i) {
    TL_EACH(l, W) {
      const Stored* given = number(K::Data::source, replicas.row[l], i);
      set_lane(r[i].re, l, given[0]), set_lane(r[i].im, l, given[1]);
    }
    rr += norm(r[i]);
  }
  const V target = call.real[K::Real::tolerance] * call.real[K::Real::tolerance] * rr, one = splat<V>(1);
  struct Shifted {
    Quarks x, p;
    V zeta, ratio, active;
  };
  std::vector<Shifted> all(count, {Quarks(half), r, one, one, rr > target ? one : V{}});
  Shifted& base = all[0];

  for (int64_t done = 0; done < call.integer[K::Integer::most] && any(base.active > 0); ++done) {
    V curvature{}, next{};
    for (int i = 0; i < half; ++i) {
      odd[i] = to_odd.at(i, base.p);
      curvature += norm(odd[i]) + shifts[0] * norm(base.p[i]);
    }
    const auto going = base.active > 0;
    const V alpha = going ? rr / curvature : V{};
    for (int i = 0; i < half; ++i) {
      r[i] = r[i] - alpha * (splat<V>(shifts[0]) * base.p[i] - to_even.at(i, odd));
      next += norm(r[i]);
    }
    const V beta = going ? next / rr : V{};
    iterations += base.active;
    for (int n = 0; n < count; ++n) {
      Shifted& s = all[n];
      if (!any(s.active > 0)) continue;
      s.ratio = 1 / (1 + alpha * (shifts[n] - shifts[0] + carry * (1 - s.ratio)));
      s.zeta *= s.ratio;
      const V step = s.active * alpha * s.ratio, keep = beta * s.ratio * s.ratio;
      for (int i = 0; i < half; ++i) s.x[i] = s.x[i] + step * s.p[i], s.p[i] = s.zeta * r[i] + keep * s.p[i];
      s.active = s.zeta * s.zeta * next > target ? s.active : V{};
    }
    carry = going ? beta / alpha : V{}, rr = next;
  }

  TL_EACH(l, W) {
    for (int n = 0; n < count; ++n)
      for (int i = 0; i < half; ++i) {
        Stored* found = number(K::Data::solutions, replicas.row[l] * count + n, i);
        found[0] = lane(all[n].x[i].re, l), found[1] = lane(all[n].x[i].im, l);
      }
    double* record = static_cast<double*>(call.data[K::Data::record]) + 2 * replicas.row[l];
    record[0] = lane(iterations, l), record[1] = lane(base.active, l);
  }
}

}  // namespace tl::u1
