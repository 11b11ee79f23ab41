// What Python hands to every kernel. `_launch.py` holds the same layout.
#pragma once
#include "standard.h"

struct Call {
  void* data[9];
  double real[8];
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
  int32_t threads;
  void* start_team;  // of torch's threads on a CPU
};

// Names the slots of a kernel's data, reals and integers. It comes first in the kernel's struct, where
// Python reads the same names.
#define TL_LIST(...) __VA_ARGS__
#define TL_ARGUMENTS(data, real, integer)      \
  struct Data { enum Slot { TL_LIST data }; }; \
  struct Real { enum Slot { TL_LIST real }; }; \
  struct Integer { enum Slot { TL_LIST integer }; };
