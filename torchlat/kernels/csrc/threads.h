// A parallel loop on the threads that torch already has. A second OpenMP runtime would spin
// against them, and clang and Apple's compilers often ship without one.
#pragma once
#include <algorithm>
#include <atomic>

#include "call.h"

namespace tl {

// Calls body(i) for i < count. Threads take `grain` items at a time, in order, so that they share
// their neighbours in the cache and a busy core holds nobody up.
template <class Body>
void parallel_for(const Call& call, int64_t count, int64_t grain, Body body) {
  std::atomic<int64_t> next{0};
  auto work = [&] {
    for (int64_t first; (first = next.fetch_add(grain, std::memory_order_relaxed)) < count;)
      for (int64_t i = first; i < std::min(first + grain, count); ++i) body(i);
  };
  if (!call.start_team || call.threads < 2 || count <= grain) return work();
  using StartTeam = void (*)(void (*)(void*), void*, unsigned, unsigned);  // GOMP_parallel
  reinterpret_cast<StartTeam>(call.start_team)(
      [](void* task) { (*static_cast<decltype(work)*>(task))(); }, &work, call.threads, 0);
}

}  // namespace tl
