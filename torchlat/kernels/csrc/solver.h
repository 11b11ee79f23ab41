// The iterations of the multi-shift conjugate gradient of `fermions/_solver.py`, on a folded SU(3) lattice.
// Python's share of an iteration does not shrink with the lattice, and is a fifth or more on 16^4.
#pragma once
#include <numeric>
#include <vector>

#include "quarks.h"
#include "threads.h"

namespace tl {

// The fields are those of `Advance`, and `odd` is room for one more. The sites are the even ones, and
// `odd_sites` a table like theirs. `shifts` are `count` increasing doubles. `record` is (batch, 4) doubles:
// the squared residual to reach, and then its own, that of the first direction and the iterations so far.
struct Iterate {
  TL_ARGUMENTS((links, residual, solutions, directions, odd, odd_sites, shifts, record), (), (entries, count, most))
};

template <class T, int Entries>
class Iteration {
  using S = Site<T, native_width<T>>;
  using V = typename S::V;
  using Quark = Numbers<V, 3>;
  using Data = Iterate::Data;
  static constexpr int64_t chunk = 16;

  struct Shifted {
    double zeta = 1, ratio = 1;
    T step = 0, keep = 1;
    bool active = true;
  };

  const Call even;
  Call odd;
  const int64_t replica;
  std::vector<double> sums;

  // The sum of the squares of what `body` gives, whose rounding does not depend on the threads.
  template <class Body>
  double visit(const Call& call, Body body) {
    parallel_for(call, sums.size(), 4, [&](int64_t number) {
      V squares{};
      for (int64_t item = number * chunk; item < std::min((number + 1) * chunk, call.count); ++item) {
        const Quark result = body(S(call, replica, item));
        squares += norm(result.entry[0]) + norm(result.entry[1]) + norm(result.entry[2]);
      }
      double sum = 0;
      TL_EACH(l, S::lanes) sum += lane(squares, l);
      sums[number] = sum;
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
  }

  static TL_INLINE NumbersField<S, 3> half(const S& site, int slot, int shift = 0) {
    return NumbersField<S, 3>(site, slot, 1, 1).further(shift * site.call.batch);
  }

  static TL_INLINE Quark hopped(const S& site, int slot) {
    Quark sum{};
    Hop::add_hops<true>(site, NumbersField<S, Entries>(site, Data::links), half(site, slot), 0, sum);
    return sum;
  }

  double to_odd() {
    return visit(odd, [](const S& site) __attribute__((always_inline)) {
      const Quark sum = hopped(site, Data::directions);
      half(site, Data::odd).store(0, site.here, sum);
      return sum;
    });
  }

  double lower_residual(T alpha, T shift) {
    return visit(even, [=](const S& site) __attribute__((always_inline)) {
      Quark next = hopped(site, Data::odd);
      const auto residual = half(site, Data::residual);
      const Quark &r = residual.unswapped(0, site.here), &p = half(site, Data::directions).unswapped(0, site.here);
      TL_EACH(k, 6) next.real(k) = r.real(k) + alpha * (next.real(k) - shift * p.real(k));
      residual.store(0, site.here, next);
      return next;
    });
  }

  double advance(const std::vector<Shifted>& all) {
    return visit(even, [&](const S& site) __attribute__((always_inline)) {
      const Quark& r = half(site, Data::residual).unswapped(0, site.here);
      for (int n = 0; n < int(all.size()); ++n) {
        const Shifted s = all[n];
        if (!s.active) continue;
        const auto solutions = half(site, Data::solutions, n), directions = half(site, Data::directions, n);
        Quark x, p;
        assign(x, solutions.unswapped(0, site.here)), assign(p, directions.unswapped(0, site.here));
        TL_EACH(k, 6) x.real(k) += s.step * p.real(k), p.real(k) = s.keep * p.real(k) + T(s.zeta) * r.real(k);
        solutions.store(0, site.here, x), directions.store(0, site.here, p);
      }
      return half(site, Data::directions).unswapped(0, site.here);
    });
  }

 public:
  Iteration(const Call& call, int64_t replica)
      : even(call), odd(call), replica(replica), sums((call.count + chunk - 1) / chunk) {
    odd.sites = static_cast<const int32_t*>(call.data[Data::odd_sites]);
  }

  void run() {
    const double* shifts = static_cast<const double*>(even.data[Data::shifts]);
    double* record = static_cast<double*>(even.data[Data::record]) + 4 * replica;
    double target = record[0], &rr = record[1], &pp = record[2], &iterations = record[3], carry = 0;
    std::vector<Shifted> all(even.integer[Iterate::Integer::count]);
    for (; rr > target && iterations < even.integer[Iterate::Integer::most]; ++iterations) {
      const double alpha = rr / (to_odd() + shifts[0] * pp);
      const double next = lower_residual(alpha, shifts[0]), beta = next / rr;
      for (size_t n = 0; n < all.size(); ++n) {
        Shifted& s = all[n];
        s.active = s.active && s.zeta * s.zeta * rr > target;
        s.ratio = 1 / (1 + alpha * (shifts[n] - shifts[0] + carry * (1 - s.ratio)));
        s.zeta *= s.ratio;
        s.step = alpha * s.ratio, s.keep = beta * s.ratio * s.ratio;
      }
      pp = advance(all), rr = next, carry = beta / alpha;
    }
  }
};

template <class T>
void iterate(const Call& call) {
  if constexpr (native_width<T> > 1) {
    // A thread with a replica to itself keeps it in its own cache, and waits for no other.
    Call outer = call, inner = call;
    (call.batch % call.threads == 0 || call.batch > 4 * call.threads ? inner : outer).threads = 1;
    parallel_for(outer, call.batch, 1, [&](int64_t replica) {
      if (call.integer[Iterate::Integer::entries] == 6) Iteration<T, 6>(inner, replica).run();
      else Iteration<T, 9>(inner, replica).run();
    });
  }
}

}  // namespace tl
