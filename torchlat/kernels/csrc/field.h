// Lattice geometry, and fields in torch's layout or packed by lanes.
//
// In torch's layout every load transposes W matrices, which costs about as much as multiplying
// them. A lattice with enough even extents is therefore folded: lane l holds the site half a
// lattice away in each direction whose bit is set in l. The neighbours of a vector of sites are
// then a vector again, with its lanes swapped across a fold, and a field that is read many times
// is packed as such vectors. Other lattices, and GPUs, use torch's layout throughout.
#pragma once
#include "call.h"
#include "matrix.h"
#include "transpose.h"

namespace tl {

constexpr int swap_bits = 4;

TL_INLINE bool is_folded(const Call& call) {
  return call.fold[0] | call.fold[1] | call.fold[2] | call.fold[3];
}

// The index of W sites, or what a hop adds to it. Hops along different directions add up.
template <int W>
struct Index {
  Vector<int32_t, W> sites;
  int64_t packed;  // the number of the vector, then swap_bits that say which lanes to swap
  friend TL_INLINE Index operator+(const Index& a, const Index& b) {
    return {a.sites + b.sites, a.packed + b.packed};
  }
};

// W sites of one replica, worked on in precision T.
template <class T, int W>
struct Site {
  using Real = T;
  using V = Vector<T, W>;
  using Integers = Vector<int32_t, W>;
  static constexpr int lanes = W;

  const Call& call;
  int64_t replica, volume = 1, to_next = 0;  // to_next leads to the vector that is visited next
  int32_t stride[4], packed_stride[4];
  Integers x[4];
  Index<W> here{};

  TL_INLINE Site(const Call& call, int64_t replica, int64_t item) : call(call), replica(replica) {
    Integers number{};
    TL_EACH(l, W) set_lane(number, l, l);
    int32_t vectors = 1;
    TL_UNROLL for (int mu = 3; mu >= 0; --mu) {
      const int32_t* coordinates = call.sites + mu * call.stride;
      stride[mu] = int32_t(volume), packed_stride[mu] = vectors << swap_bits;
      if (W > 1 && is_folded(call)) {
        x[mu] = coordinates[item] + ((number & call.fold[mu]) != 0 ? splat<Integers>(span(mu)) : Integers{});
        here.packed += int64_t(coordinates[item]) * packed_stride[mu];
        to_next += int64_t(coordinates[item + 1] - coordinates[item]) * vectors;
      } else {
        x[mu] = read<Integers>(coordinates + item * W);
      }
      here.sites += x[mu] * stride[mu];
      volume *= call.extent[mu], vectors *= span(mu);
    }
  }

  TL_INLINE int32_t span(int mu) const { return call.extent[mu] >> (call.fold[mu] != 0); }

  // For |steps| up to the extent.
  TL_INLINE Index<W> hop(int mu, int steps) const {
    const int32_t extent = call.extent[mu];
    const auto wrap = [&](auto y) {
      return steps > 0 ? (y >= extent ? y - extent : y) : (y < 0 ? y + extent : y);
    };
    const int32_t from = lane(x[mu], 0), to = wrap(from + steps), across = to >= span(mu);
    return {(wrap(x[mu] + steps) - x[mu]) * stride[mu],
            int64_t(to - across * span(mu) - from) * packed_stride[mu] + across * call.fold[mu]};
  }

  // Stores one number a site, for Python to add up in a fixed order.
  TL_INLINE void write(int slot, const Vector<double, W>& value, int component = 0, int components = 1) const {
    double* densities = numbers(slot, component, components);
    TL_EACH(l, W) densities[lane(here.sites, l)] = lane(value, l);
  }

  TL_INLINE V weight(int slot, const Index<W>& index, int component = 0, int components = 1) const {
    const double* weights = numbers(slot, component, components);
    V value{};
    TL_EACH(l, W) set_lane(value, l, T(weights[lane(index.sites, l)]));
    return value;
  }

  // One component of the real field (batch, components, *lattice) in a slot.
  TL_INLINE double* numbers(int slot, int component, int components) const {
    return static_cast<double*>(call.data[slot]) + (replica * components + component) * volume;
  }
};

// One replica of the field (batch, components, *lattice, 3, 3) in a slot of the call, if any.
template <class S, class Stored = typename S::Real>
class Field {
  using V = typename S::V;
  static constexpr int W = S::lanes;
  Stored* base;
  int64_t volume, to_next;
  int components;
  bool packed;

  TL_INLINE Matrix<V>* vector(int mu, const Index<W>& index) const {
    Matrix<V>* found = reinterpret_cast<Matrix<V>*>(base) + (index.packed >> swap_bits) * components + mu;
    // The hardware cannot follow the dozens of streams that a stencil reads.
    prefetch<sizeof(Matrix<V>)>(found + to_next * components);
    return found;
  }

 public:
  TL_INLINE Field(const S& site, int slot, int components = 4)
      : base(static_cast<Stored*>(site.call.data[slot])), volume(site.volume), to_next(site.to_next),
        components(components), packed(W > 1 && site.call.packed >> slot & 1) {
    if (base) base += site.replica * components * volume * reals_per_link;
  }
  TL_INLINE explicit operator bool() const { return base != nullptr; }

  // A matrix where it lies in a packed field, or else a copy.
  class Loaded {
    Matrix<V> copy;
    const Matrix<V>* matrix = &copy;

   public:
    TL_INLINE Loaded(const Field& field, int mu, const Index<W>& index) {
      const int swap = index.packed & ((1 << swap_bits) - 1);
      if (!field.packed) load_matrix(copy, field.base + mu * field.volume * reals_per_link, index.sites);
      else if (swap) swap_lanes(copy, *field.vector(mu, index), swap);
      else matrix = field.vector(mu, index);
    }
    Loaded(const Loaded&) = delete;
    TL_INLINE const Matrix<V>& operator*() const { return *matrix; }
  };
  TL_INLINE Loaded load(int mu, const Index<W>& index) const { return Loaded(*this, mu, index); }

  // Only at the sites being visited, so never across a fold.
  TL_INLINE void store(int mu, const Index<W>& here, const Matrix<V>& m) const {
    if (packed) assign(*vector(mu, here), m);
    else store_matrix(base + mu * volume * reals_per_link, here.sites, m);
  }
};

// Copies a field, and so packs or unpacks it.
struct Copy {
  TL_ARGUMENTS((source, target), (), ())
  template <class S>
  static TL_INLINE void run(const Call&, const S& site) {
    const Field source(site, Data::source), target(site, Data::target);
    for (int mu = 0; mu < 4; ++mu) target.store(mu, site.here, *source.load(mu, site.here));
  }
};

}  // namespace tl
