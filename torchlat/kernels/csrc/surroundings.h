// How a sweep reads and writes the links round a site.
//
// On a CPU a sweep waits for memory more than for arithmetic. So it reads only the kept rows of each
// link, and finds each entry of the last when a product needs it.
#pragma once
#include "field.h"

namespace tl {

template <class V>
struct KeptRows {
  const Rows<V>& rows;
#if TL_COLOURS > 3
  TL_INLINE const Matrix<V>& operator*() const { return rows; }
  TL_INLINE Complex<V> operator()(int i, int j) const { return rows(i, j); }
#else
  TL_INLINE const KeptRows& operator*() const { return *this; }
  TL_INLINE Complex<V> operator()(int i, int j) const {
    if (i < kept_rows) return rows.entry[colours * i + j];
    Complex<V> entry{-V{}, -V{}};
    add_cofactor(entry, rows, i, j);
    return entry;
  }
#endif
};

// A field in torch's layout, or on a GPU also a packed one. `load` may copy a link to `room`.
template <class S>
struct Surroundings {
  using V = typename S::V;
  using At = Index<S::lanes>;
  using Room = Rows<V>;
  const S& site;
  const int slot;
  const Field<S> links;

  TL_INLINE Surroundings(const S& site, int slot) : site(site), slot(slot), links(site, slot) {}
  TL_INLINE At here() const { return site.here; }
  TL_INLINE At hop(int mu, int steps) const { return site.hop(mu, steps); }
  TL_INLINE void store(int mu, const At& at, const Matrix<V>& u) const { links.store(mu, at, u); }

  TL_INLINE auto load(int mu, const At& at, [[maybe_unused]] Room& room, int64_t = 0) const {
    if constexpr (S::lanes == 1) return links.load(mu, at);
#ifndef __CUDACC__
    else {
      auto* const field = static_cast<typename S::Real*>(site.call.data[slot]);
      load_lanes<matrix_reals>(room, field + (site.replica * 4 + mu) * site.volume * matrix_reals, at.sites);
      return KeptRows<V>{room};
    }
#endif
  }
};

#ifndef __CUDACC__
template <class V>
struct PackedLink : KeptRows<V> {
  const char* upcoming;
};

template <class V>
TL_INLINE const char* upcoming(const PackedLink<V>& link) { return link.upcoming; }

// Asking for a whole link at once would fill the queue of misses, and stop the arithmetic until
// memory answers. So each prefetch is tied to a step of the arithmetic, whose result is `anchor`.
template <class V>
TL_INLINE void prefetch_number(const PackedLink<V>& link, int k, [[maybe_unused]] V& anchor) {
  if (k * sizeof(V) % 64) return;
#ifdef __AVX__
  if constexpr (sizeof(V) <= TL_REGISTER_BYTES) {
    asm volatile("prefetcht0 %1" : "+v"(anchor) : "m"(link.upcoming[k * sizeof(V)]));
    return;
  }
#endif
  __builtin_prefetch(link.upcoming + k * sizeof(V));
}

// A field of rows that `KeepRows` has packed. An address is a single number: the bytes from
// the site, and in its lowest bits the lanes to swap.
template <class S>
struct PackedSurroundings {
  using V = typename S::V;
  using At = int64_t;
  using Room = Rows<V>;
  static constexpr int64_t site_bytes = 4 * sizeof(Room), swaps = (1 << swap_bits) - 1;
  const S& site;
  char* const origin;

  TL_INLINE PackedSurroundings(const S& site, int slot)
      : site(site), origin(static_cast<char*>(site.call.data[slot]) +
                           (site.replica * site.volume / S::lanes + (site.here.packed >> swap_bits)) * site_bytes) {}
  TL_INLINE At here() const { return 0; }
  TL_INLINE At hop(int mu, int steps) const {
    const int64_t packed = site.hop(mu, steps).packed;
    return (packed >> swap_bits) * site_bytes + (packed & swaps);
  }
  TL_INLINE void store(int mu, At at, const Matrix<V>& u) const {
    TL_EACH(k, Room::reals) reinterpret_cast<Room*>(origin + at)[mu].real(k) = u.real(k);
  }

  // The link to prefetch lies so many vectors `beyond` that of the next site.
  TL_INLINE PackedLink<V> load(int mu, At at, Room& room, int64_t beyond = 0) const {
    const char* const address = origin + mu * sizeof(Room) + (at & ~swaps);
    const Room& rows = *reinterpret_cast<const Room*>(address);
    const char* const next = address + (site.to_next + beyond) * site_bytes;
    if constexpr (colours == 2) return permute_lanes(room, rows, at & swaps), PackedLink<V>{{room}, next};  // in registers
    if (at & swaps) swap_lanes(room, rows, at & swaps);
    return {{at & swaps ? room : rows}, next};
  }
};

// A solver reads every link in every iteration too, so it is as fast as the cache that holds them. Keeping
// each link twice, in the order of its use, was a third slower.
struct KeepRows {
  TL_ARGUMENTS((links, rows), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    for (int mu = 0; mu < 4; ++mu) {
      const auto u = Field(site, Data::links).load(mu, site.here);
      Rows<V> rows;
      TL_EACH(k, Rows<V>::reals) rows.real(k) = (*u).real(k);
      Field<S, typename S::Real, Rows<V>>(site, Data::rows).store(mu, site.here, rows);
    }
  }
};

// Undoes `KeepRows`.
struct CompleteRows {
  TL_ARGUMENTS((links, rows), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call&, const S& site) {
    for (int mu = 0; mu < 4; ++mu) {
      const auto rows = Field<S, typename S::Real, Rows<V>>(site, Data::rows).load(mu, site.here);
      Field(site, Data::links).store(mu, site.here, as_matrix(KeptRows<V>{*rows}));
    }
  }
};
#endif

}  // namespace tl
