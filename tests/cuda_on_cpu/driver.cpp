// A CUDA driver that runs cuda.cu on the CPU, one thread after another, and counts what a warp would fetch.
#include <dlfcn.h>

#include <cstdint>
#include <cstring>
#include <set>
#include <vector>

struct Access {
  uintptr_t address, bytes;
};
static std::vector<Access> accesses[32];
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static int contexts;

extern "C" {
int counting;
int64_t needed_bytes, fetched_bytes, smallest_grid;
}

__attribute__((noinline)) static void note(const void* address, uintptr_t bytes) {
  accesses[threadIdx.x % 32].push_back({uintptr_t(address), bytes});
}

#define __global__
#define __grid_constant__
#define __launch_bounds__(threads)
#define TL_ON_ACCESS(address) if (counting) note(address, sizeof(*address))
#include "cuda.cu"

// The threads of a warp make their n-th access together, and memory comes in sectors of 32 bytes.
static void end_warp() {
  for (size_t n = 0; n < accesses[0].size(); ++n) {
    std::set<uintptr_t> sectors;
    for (const auto& thread : accesses)
      if (n < thread.size()) sectors.insert(thread[n].address / 32), needed_bytes += thread[n].bytes;
    fetched_bytes += 32 * sectors.size();
  }
  for (auto& thread : accesses) thread.clear();
}

enum Status { success, invalid_value = 1, invalid_context = 201, not_found = 500 };
static void* const context = &contexts;
static void* const torch_stream = reinterpret_cast<void*>(0x5EED);

extern "C" {
Status cuInit(unsigned) { return success; }
Status cuDeviceGet(int* device, int index) { return *device = index, success; }
Status cuDeviceGetAttribute(int* value, int attribute, int) { return *value = 108, attribute == 16 ? success : invalid_value; }
Status cuDevicePrimaryCtxRetain(void** found, int) { return *found = context, success; }
Status cuCtxPushCurrent(void* pushed) { return ++contexts, pushed == context ? success : invalid_context; }
Status cuCtxPopCurrent(void**) { return --contexts, success; }

Status cuModuleLoadData(void** module, const char* image) {
  *module = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  return contexts != 1 ? invalid_context : memcmp(image, "\177ELF", 4) ? invalid_value : success;
}

Status cuModuleGetFunction(void** function, void* module, const char* name) {
  return contexts != 1 ? invalid_context : (*function = dlsym(module, name)) ? success : not_found;
}

Status cuLaunchKernel(void (*kernel)(Call), unsigned grid, unsigned grid_y, unsigned grid_z, unsigned block,
                      unsigned block_y, unsigned block_z, unsigned, void* stream, void** arguments, void**) {
  if (contexts != 1) return invalid_context;
  if (!grid || block > 128 || block % 32 || grid_y * grid_z * block_y * block_z != 1 || stream != torch_stream)
    return invalid_value;
  if (grid < smallest_grid) smallest_grid = grid;
  // Backwards, so that a kernel that counts on the order of its threads goes wrong.
  for (blockDim.x = block, blockIdx.x = grid; blockIdx.x-- > 0;)
    for (threadIdx.x = block; threadIdx.x-- > 0;) {
      kernel(*static_cast<Call*>(arguments[0]));
      if (counting && threadIdx.x % 32 == 0) end_warp();
    }
  return success;
}

Status cuGetProcAddress_v2(const char* name, void** function, int, uint64_t, int* status) {
  *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name);
  if (status) *status = !*function;
  return success;
}
}
