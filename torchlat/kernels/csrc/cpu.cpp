// The entry points on a CPU. Each returns null, or a message if it failed.
#include "bubble_moves.h"
#include "gauge_kernels.h"
#include "threads.h"
#if TL_COLOURS == 3  // which has the kernels of U(1) too
#include "solver.h"
#include "u1_loops.h"
#include "u1_metropolis.h"
#include "u1_solver.h"
#endif

namespace tl {

template <class Kernel, class Stored>
void launch(const Call& call) {
  constexpr int lanes = SiteFor<Kernel, Stored>::lanes;
  const int64_t vectors = is_folded(call) ? call.count : (call.count + lanes - 1) / lanes;
  const int64_t items = call.batch * vectors;
  const int64_t grain = std::clamp<int64_t>(items / (16 * call.threads), 4, 1024 / lanes);
  parallel_for(call, items, grain, [&](int64_t item) {
    run_sites<Kernel, Stored>(call, item / vectors, item % vectors);
  });
}

}  // namespace tl

#define TL_VISIBLE extern "C" __attribute__((visibility("default")))
#define TL_ENTRY_POINT(name) TL_VISIBLE const char* name(const Call* call)

#define TL_EXPORT(Kernel)                                             \
  TL_ENTRY_POINT(Kernel) {                                            \
    if (call->single_precision) tl::launch<tl::Kernel, float>(*call); \
    else tl::launch<tl::Kernel, double>(*call);                       \
    return nullptr;                                                   \
  }
TL_GAUGE_KERNELS(TL_EXPORT)
TL_EXPORT(KeepRows)
TL_EXPORT(CompleteRows)

TL_ENTRY_POINT(BubbleMoves) {
  tl::BubbleMoves{*call}.run(PartlyOpenHeatBath, PartlyOpenReflect);
  return nullptr;
}

#if TL_COLOURS == 3
TL_SU3_KERNELS(TL_EXPORT)

TL_ENTRY_POINT(Iterate) {
  call->single_precision ? tl::iterate<float>(*call) : tl::iterate<double>(*call);
  return nullptr;
}

TL_ENTRY_POINT(U1Metropolis) {
  using namespace tl::u1;
  if (call->batch >= 2 * W * call->threads)
    return for_replicas(*call, call->single_precision ? metropolis<float, 2> : metropolis<double, 2>, 2 * W);
  return for_replicas(*call, call->single_precision ? metropolis<float, 1> : metropolis<double, 1>);
}

TL_ENTRY_POINT(U1Loops) {
  using namespace tl::u1;
  return for_replicas(*call, call->single_precision ? sum_loops<float> : sum_loops<double>);
}

TL_ENTRY_POINT(U1PlaquettesBackward) {
  using namespace tl::u1;
  return for_replicas(*call, call->single_precision ? plaquettes_backward<float> : plaquettes_backward<double>, 1);
}

TL_ENTRY_POINT(U1Solve) {
  using namespace tl::u1;
  return for_replicas(*call, call->single_precision ? solve<float> : solve<double>);
}
#endif

TL_VISIBLE int vector_bytes() {
  return tl::native_width<double> > 1 ? TL_VECTOR_BYTES : 0;
}
