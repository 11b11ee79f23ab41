// What Python hands to every kernel. `_launch.py` holds the same layout.
#pragma once
#include <cstdint>

struct Call {
  void* data[8];
  double real[4];
  int64_t integer[4];
  int64_t key, number;      // of the random draw
  const int64_t* replicas;  // the number that each row of the batch has in that draw
  // The sites to visit, in order: four rows of coordinates, each `stride` long and padded with its
  // last entry, so that a vector that overhangs the end repeats a site.
  const int32_t* sites;
  int64_t count, stride, batch;
  int32_t extent[4];
  int32_t fold[4];  // the lane bit of each direction, or 0. If any is set, `sites` lists lane 0 only.
  int32_t packed;   // a bit for each slot of `data`
  int32_t single_precision;
  int32_t threads, device;
  void* stream;  // a CUDA stream, or on a CPU the function that starts torch's thread team
};

// Names the slots of a kernel's data, reals and integers. Python reads the same names from the library.
#define TL_LIST(...) __VA_ARGS__
#define TL_ARGUMENTS(data, real, integer)            \
  struct Data { enum Slot { TL_LIST data }; };       \
  struct Real { enum Slot { TL_LIST real }; };       \
  struct Integer { enum Slot { TL_LIST integer }; }; \
  static constexpr const char* arguments = #data #real #integer;

#define TL_VISIBLE extern "C" __attribute__((visibility("default")))
#define TL_ENTRY_POINT(name)                                                \
  TL_VISIBLE const char* name##_arguments() { return tl::name::arguments; } \
  TL_VISIBLE const char* name(const Call* call)
