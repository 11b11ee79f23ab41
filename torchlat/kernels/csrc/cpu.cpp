// The entry points on a CPU. Each returns null, or a message if it failed.
#include "su3_kernels.h"
#include "threads.h"

namespace tl {

template <class Kernel, class Stored>
void launch(const Call& call) {
  constexpr int lanes = SiteFor<Kernel, Stored>::lanes;
  const int64_t vectors = (call.count + lanes - 1) / lanes, items = call.batch * vectors;
  const int64_t grain = std::clamp<int64_t>(items / (16 * call.threads), 4, 1024 / lanes);
  parallel_for(call, items, grain, [&](int64_t item) {
    run_sites<Kernel, Stored>(call, item / vectors, item % vectors * lanes);
  });
}

}  // namespace tl

#define TL_EXPORT(Kernel)                                             \
  extern "C" const char* Kernel(const Call* call) {                   \
    if (call->single_precision) tl::launch<tl::Kernel, float>(*call); \
    else tl::launch<tl::Kernel, double>(*call);                       \
    return nullptr;                                                   \
  }
TL_SU3_KERNELS(TL_EXPORT)
