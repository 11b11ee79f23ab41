// The entry points on a GPU: one thread a site. Each returns null, or a message if it failed.
#include <cuda_runtime.h>

#include "su3_kernels.h"

namespace tl {

constexpr int block_size = 128;

template <class Kernel, class Stored>
__global__ void __launch_bounds__(block_size) on_device(const Call call) {
  const int64_t item = int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
  if (item < call.batch * call.count) run_sites<Kernel, Stored>(call, item / call.count, item % call.count);
}

template <class Kernel>
const char* launch(Call call) {
  const int64_t blocks = (call.batch * call.count + block_size - 1) / block_size;
  if (blocks == 0) return nullptr;
  if (blocks > INT32_MAX) return "too many sites for one launch";
  // This library has its own copy of the runtime, so it cannot count on torch's current device.
  cudaError_t status = cudaSetDevice(call.device);
  void* arguments[] = {&call};
  const auto kernel = call.single_precision ? on_device<Kernel, float> : on_device<Kernel, double>;
  if (status == cudaSuccess)
    status = cudaLaunchKernel(kernel, dim3(unsigned(blocks)), dim3(block_size), arguments, 0,
                              static_cast<cudaStream_t>(call.stream));
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

}  // namespace tl

#define TL_EXPORT(Kernel) \
  TL_ENTRY_POINT(Kernel) { return tl::launch<tl::Kernel>(*call); }
TL_SU3_KERNELS(TL_EXPORT)
