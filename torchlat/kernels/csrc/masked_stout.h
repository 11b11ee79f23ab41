// A stout step on links that share no plaquette, with its Jacobian, as in `gauge/_masked_stout.py`.
#pragma once
#include "exponential.h"
#include "flanks.h"
#include "random.h"

namespace tl {

// The weight of each staple is one of the `rates`. `classes` (4, 4, 2, *lattice) says which, for the
// directions mu and nu, and for the staple above and that below.
template <class S, class V = typename S::V>
struct StapleRates {
  const S& site;
  const int32_t* classes;
  const double* rates;
  int mu;

  TL_INLINE V plaquette(float, int nu, float across) const {
    const int32_t* ours = classes + ((4 * mu + nu) * 2 + (across < 0)) * site.volume;
    V weight{};
    TL_EACH(l, S::lanes) set_lane(weight, l, Element<V>(rates[ours[lane(site.here.sites, l)]]));
    return weight;
  }
};

// ln det of the Jacobian of U -> exp(X) U, with X = P(w) and w = C U^dagger.
template <class V>
TL_CALLED V log_jacobian(const Matrix<V>& w, const Algebra<V>& x) {
  V j[8][8];
  for (int b = 0; b < 8; ++b) {
    // An orthogonal basis: (1, -1, 0) and (1, 1, -2) on the diagonal, and the six numbers off it.
    const auto turn = Algebra<V>::of([&](int k) {
      return splat<V>(b > 1 ? k == b + 1 : k > 2 ? 0 : b ? 1 - 3 * (k == 2) : (k == 0) - (k == 1));
    });
    const Algebra<V> y = turn - exponential_transposed(x, traceless(anti_hermitian(mul(w, as_matrix(turn)))));
    j[b][0] = (y.real(0) - y.real(1)) / 2, j[b][1] = (y.real(0) + y.real(1)) / 2;
    TL_EACH(k, 6) j[b][k + 2] = y.real(k + 3);
  }
  V determinant = splat<V>(1);  // the matrix is close enough to 1 to need no pivoting
  for (int p = 0; p < 8; ++p) {
    determinant *= j[p][p];
    for (int row = p + 1; row < 8; ++row) {
      const V factor = j[row][p] / j[p][p];
      TL_EACH(k, 8) j[row][k] -= factor * j[p][k];
    }
  }
  return logarithm(determinant);
}

// Moves the links U_mu in place, and adds ln det of the Jacobian to the site's number in `tally`.
// With `iterations`, it undoes that step, by at most so many of U = exp(-X(U)) U'.
struct MaskedStout {
  TL_ARGUMENTS((links, tally, classes, rates), (), (mu, iterations))
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const int mu = call.integer[Integer::mu], iterations = call.integer[Integer::iterations];
    const Surroundings<S> links(site, Data::links);
    const StapleRates<S> rates{site, static_cast<const int32_t*>(call.data[Data::classes]),
                               static_cast<const double*>(call.data[Data::rates]), mu};
    typename Surroundings<S>::Room room;
    const Matrix<V> staples = plaquette_staples(links, rates, mu), given = as_matrix(links.load(mu, site.here, room));
    Matrix<V> u = copy_of(given), w = mul<NA>(staples, u);
    Algebra<V> x = traceless(anti_hermitian(w));
    // Each lane stops for itself, so that its result does not depend on the others.
    auto moving = V{} == V{};
    for (int n = 0; n < iterations && any(moving); ++n) {
      assign_where(u, moving, mul(exponential(Element<V>(-1) * x), given));
      assign(w, mul<NA>(staples, u));
      const Algebra<V> next = traceless(anti_hermitian(w)), change = next - x;
      moving = moving && inner(change, change) > Element<V>(is_single<V> ? 1e-14 : 1e-30);
      assign(x, next);
    }
    const V log_det = log_jacobian(w, x);
    site.add(Data::tally, iterations ? -log_det : log_det);
    if (!iterations) assign(u, mul(exponential(x), given));
    reunitarize<true>(u);
    links.store(mu, site.here, u);
  }
};

}  // namespace tl
