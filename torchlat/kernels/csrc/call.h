// What Python hands to every kernel. `launch.py` holds the same layout.
#pragma once
#include <cstdint>

struct Call {
  void* data[8];
  double real[4];
  int64_t integer[4];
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

#define TL_ENTRY_POINT(name) \
  extern "C" __attribute__((visibility("default"))) const char* name(const Call* call)
