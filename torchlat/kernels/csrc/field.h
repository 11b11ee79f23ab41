// Lattice geometry, and fields read and written in torch's layout.
#pragma once
#include "call.h"
#include "matrix.h"
#include "transpose.h"

namespace tl {

// W sites of one replica, worked on in precision T.
template <class T, int W>
struct Site {
  using Real = T;
  using V = Vector<T, W>;
  using Index = Vector<int32_t, W>;
  static constexpr int lanes = W;

  int64_t replica, volume;
  int32_t extent[4], stride[4];
  Index x[4], here;

  TL_INLINE Site(const Call& call, int64_t replica, int64_t first)
      : replica(replica), volume(1), here{} {
    TL_UNROLL for (int mu = 3; mu >= 0; --mu) {
      extent[mu] = call.extent[mu], stride[mu] = int32_t(volume);
      x[mu] = read<Index>(call.sites + mu * call.stride + first);
      here += x[mu] * stride[mu];
      volume *= extent[mu];
    }
  }

  // What `steps` sites along mu add to the index, for |steps| <= the extent. Hops along different
  // directions add up.
  TL_INLINE Index hop(int mu, int steps) const {
    const Index plain = splat<Index>(steps * stride[mu]);
    const int32_t period = extent[mu] * stride[mu];
    if (steps > 0) return x[mu] >= extent[mu] - steps ? plain - period : plain;
    return x[mu] < -steps ? plain + period : plain;
  }

  // Stores one number a site, for Python to add up in a fixed order.
  TL_INLINE void write(void* densities, const Vector<double, W>& value) const {
    TL_EACH(l, W) static_cast<double*>(densities)[replica * volume + lane(here, l)] = lane(value, l);
  }
};

template <class V, int Rows, class Stored, class Index>
TL_CALLED Matrix<V> load_matrix(Stored* component, Index index) {
  Stored* links[width<V>];
  TL_EACH(l, width<V>) links[l] = component + int64_t(lane(index, l)) * reals_per_link;
  Matrix<V> m;
  gather<width<V>, 6 * Rows>(links, [&](int k, auto v) { m.real(k) = convert<V>(v); });
  return m;
}

template <class V, class Stored, class Index>
TL_CALLED void store_matrix(Stored* component, Index index, const Matrix<V>& m) {
  Stored* links[width<V>];
  TL_EACH(l, width<V>) links[l] = component + int64_t(lane(index, l)) * reals_per_link;
  scatter<width<V>>(links, [&](int k) { return convert<Vector<Stored, width<V>>>(m.real(k)); });
}

// One replica of a tensor (batch, components, *lattice, 3, 3), which may be absent.
template <class S, class Stored = typename S::Real>
struct Field {
  using V = typename S::V;
  Stored* base;
  int64_t component_size;

  TL_INLINE Field(void* data, const S& site, int components = 4)
      : base(static_cast<Stored*>(data)), component_size(site.volume * reals_per_link) {
    if (base) base += site.replica * components * component_size;
  }
  TL_INLINE explicit operator bool() const { return base != nullptr; }

  template <int Rows = 3>
  TL_INLINE Matrix<V> load(int mu, typename S::Index index) const {
    return load_matrix<V, Rows>(base + mu * component_size, index);
  }
  TL_INLINE void store(int mu, typename S::Index index, const Matrix<V>& m) const {
    store_matrix(base + mu * component_size, index, m);
  }
};

}  // namespace tl
