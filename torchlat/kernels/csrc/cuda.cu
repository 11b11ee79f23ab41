// The entry points on a GPU: one thread a site, or for U(1) a replica. `_gpu.py` compiles them with NVRTC and launches them.
#define TL_THREAD_LANES 16
#include "gauge_kernels.h"
#if TL_COLOURS == 3
#include "u1_metropolis.h"
#endif

namespace tl {

template <class Kernel, class Stored>
TL_INLINE void on_device(const Call& call) {
  const int64_t item = int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
  const int64_t count = is_folded(call) ? call.count * thread_lanes : call.count;
  if (item < call.batch * count) run_sites<Kernel, Stored>(call, item / count, item % count);
}

}  // namespace tl

#define TL_EXPORT_AS(Kernel, Stored)                                                                   \
  extern "C" __global__ void __launch_bounds__(128) Kernel##_##Stored(const __grid_constant__ Call call) { \
    tl::on_device<tl::Kernel, Stored>(call);                                                           \
  }
#define TL_EXPORT(Kernel) TL_EXPORT_AS(Kernel, float) TL_EXPORT_AS(Kernel, double)
TL_GAUGE_KERNELS(TL_EXPORT)

#if TL_COLOURS == 3
TL_SU3_KERNELS(TL_EXPORT)

#define TL_EXPORT_U1(Stored)                                                                                 \
  extern "C" __global__ void __launch_bounds__(128) U1Metropolis_##Stored(const __grid_constant__ Call call) { \
    const int64_t replica = int64_t(blockIdx.x) * blockDim.x + threadIdx.x;                                  \
    if (replica < call.batch) tl::u1::metropolis<Stored, 1>(call, replica);                                  \
  }
TL_EXPORT_U1(float) TL_EXPORT_U1(double)
#endif
