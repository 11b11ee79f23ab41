// U(1) fields with the replicas as SIMD lanes, or on a GPU as threads.
#pragma once
#include "call.h"
#include "matrix.h"
#if TL_THREAD_LANES == 1
#include <new>
#include <vector>

#include "threads.h"
#endif

namespace tl::u1 {

constexpr int W = native_width<double>;
using V = Vector<double, W>;
constexpr double two_pi = 6.283185307179586;

#if TL_THREAD_LANES == 1
using Store = std::vector<Complex<V>>;
TL_INLINE Complex<V>* view(Store& numbers) { return numbers.data(); }
#else
// A thread's part of memory that the caller has set aside. Neighbouring threads have neighbouring numbers.
struct Store {
  Complex<V>* first;
  int64_t threads;
  int count;
  TL_INLINE Complex<V>& operator[](int64_t i) const { return first[i * threads]; }
  TL_INLINE int size() const { return count; }
  TL_INLINE void resize(int size) { count = size; }
};
TL_INLINE Store view(const Store& numbers) { return numbers; }
#endif

// W replicas of one stream.
struct Fields {
  Store links, plaquettes;
  V cv{}, origin{}, accepted{}, swaps{};

  void find_plaquettes(int rows, int columns) {
    const int volume = rows * columns;
    plaquettes.resize(volume);
    cv = V{};
    for (int t = 0; t < rows; ++t)
      for (int x = 0; x < columns; ++x) {
        const int here = t * columns + x, later = (t + 1 < rows ? here + columns : x),
                  beside = (x + 1 < columns ? here + 1 : here - x);
        plaquettes[here] = links[here] * links[volume + later] * conj(links[beside] * links[volume + here]);
        cv += plaquettes[here].im * (1 / two_pi);
      }
  }

  template <class Mask>
  void exchange(Fields& other, Mask mask) {
    const auto swap = [&](V& a, V& b) {
      const V kept = a;
      a = mask ? b : a, b = mask ? kept : b;
    };
    const auto swap_all = [&](Store& a, Store& b) {
      for (int i = 0; i < int(a.size()); ++i) swap(a[i].re, b[i].re), swap(a[i].im, b[i].im);
    };
    swap_all(links, other.links), swap_all(plaquettes, other.plaquettes);
    swap(cv, other.cv), swap(origin, other.origin);
    swaps += mask ? splat<V>(1) : V{};
  }
};

// The rows of the batch that the lanes work on. Spare lanes repeat the last one.
struct Replicas {
  const Call& call;
  void* fields;
  int64_t row[W];

  Replicas(const Call& call, int slot, int64_t first) : call(call), fields(call.data[slot]) {
    TL_EACH(l, W) row[l] = first + l < call.batch ? first + l : call.batch - 1;
  }

  template <class Stored>
  Stored* links(int l, int stream, int streams) const {
    return static_cast<Stored*>(fields) + (row[l] * streams + stream) * 4 * call.extent[0] * call.extent[1];
  }

  template <class Stored>
  void load(Fields& f, int stream, int streams) const {
    const Stored* from[W];
    TL_EACH(l, W) from[l] = links<Stored>(l, stream, streams);
    f.links.resize(2 * call.extent[0] * call.extent[1]);
    for (int64_t i = 0; i < int64_t(f.links.size()); ++i) {
      V re{}, im{};
      TL_EACH(l, W) set_lane(re, l, from[l][2 * i]), set_lane(im, l, from[l][2 * i + 1]);
      f.links[i] = {re, im};
    }
    f.find_plaquettes(call.extent[0], call.extent[1]);
  }

  template <class Stored>
  void store(const Fields& f, int stream, int streams) const {
    Stored* to[W];
    TL_EACH(l, W) to[l] = links<Stored>(l, stream, streams);
    for (int64_t i = 0; i < int64_t(f.links.size()); ++i) {
      const Complex<V> link = (1.5 - 0.5 * norm(f.links[i])) * f.links[i];  // back to |U| = 1
      TL_EACH(l, W) to[l][2 * i] = lane(link.re, l), to[l][2 * i + 1] = lane(link.im, l);
    }
  }
};

#if TL_THREAD_LANES == 1
// Calls work(call, first replica) for `each` replicas at a time. Returns null, or why it failed.
inline const char* for_replicas(const Call& call, void (*work)(const Call&, int64_t), int each = W) {
  std::atomic<bool> failed{false};  // an exception must not leave a thread of the team
  parallel_for(call, (call.batch + each - 1) / each, 1, [&](int64_t group) {
    try {
      work(call, group * each);
    } catch (const std::bad_alloc&) {
      failed = true;
    }
  });
  return failed ? "out of memory" : nullptr;
}
#endif

}  // namespace tl::u1
