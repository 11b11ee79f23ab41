// Just enough of the CUDA runtime to run cuda.cu on a CPU, one thread after another.
#pragma once
#include <cstddef>

#define __global__
#define __launch_bounds__(threads)

struct dim3 {
  unsigned x;
  dim3(unsigned x = 0) : x(x) {}
};
static dim3 blockIdx, blockDim, threadIdx;
static int current_device = -1;
using cudaStream_t = struct Stream*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };

inline const char* cudaGetErrorString(cudaError_t) { return "invalid launch"; }
inline cudaError_t cudaSetDevice(int device) { return current_device = device, cudaSuccess; }

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments, size_t,
                             cudaStream_t stream) {
  const Argument& call = *static_cast<Argument*>(arguments[0]);
  if (!grid.x || !block.x || block.x > 1024 || stream != call.stream || current_device != call.device)
    return cudaErrorInvalidValue;
  // Backwards, so that a kernel that counts on the order of its threads goes wrong.
  for (blockDim = block, blockIdx = grid; blockIdx.x-- > 0;)
    for (threadIdx = block; threadIdx.x-- > 0;) kernel(call);
  current_device = -1;
  return cudaSuccess;
}
