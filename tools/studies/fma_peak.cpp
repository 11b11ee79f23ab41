// Twelve independent chains of fused multiply-adds. Returns the floating-point operations done.
#include "../../torchlat/kernels/csrc/matrix.h"

extern "C" __attribute__((visibility("default"))) double spin(double seed) {
  using V = tl::Vector<double, tl::native_width<double>>;
  constexpr int chains = 12, rounds = 50000000;
  V x[chains], factor = tl::splat<V>(seed), sum{};
  TL_EACH(k, chains) x[k] = factor * k;
  for (int i = 0; i < rounds; ++i) TL_EACH(k, chains) x[k] = x[k] * factor + factor;
  TL_EACH(k, chains) sum += x[k];
  return 2.0 * chains * rounds * tl::width<V> + 0 * sum[0];
}
