// Lattice geometry, and fields in torch's layout or packed by lanes.
//
// In torch's layout every load transposes W matrices, which costs about as much as multiplying
// them. A lattice with enough even extents is therefore folded: lane l holds the site half a
// lattice away in each direction whose bit is set in l. The neighbours of a vector of sites are
// then a vector again, with its lanes swapped across a fold, and a field that is read many times
// is packed as such vectors. On a GPU each lane is a thread, so that their loads coalesce. Other
// lattices use torch's layout throughout.
#pragma once
#include "algebra.h"
#include "call.h"
#ifndef __CUDACC__
#include "transpose.h"
#endif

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
  TL_INLINE int swap() const { return packed & ((1 << swap_bits) - 1); }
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
  int32_t thread = 0;                        // its lane on a GPU
  int32_t stride[4], packed_stride[4], first_lane[4];
  Integers x[4];
  Index<W> here{};

  TL_INLINE Site(const Call& call, int64_t replica, int64_t item) : call(call), replica(replica) {
    const bool folded = W * thread_lanes > 1 && is_folded(call);
    if (folded) thread = item % thread_lanes, item /= thread_lanes;
    Integers number{};
    TL_EACH(l, W) set_lane(number, l, l + thread);
    int32_t vectors = 1;
    TL_UNROLL for (int mu = 3; mu >= 0; --mu) {
      const int32_t* coordinates = call.sites + mu * call.stride;
      stride[mu] = int32_t(volume), packed_stride[mu] = vectors << swap_bits;
      first_lane[mu] = coordinates[item];
      if (folded) {
        x[mu] = first_lane[mu] + ((number & call.fold[mu]) != 0 ? splat<Integers>(span(mu)) : Integers{});
        here.packed += int64_t(first_lane[mu]) * packed_stride[mu];
        to_next += int64_t(coordinates[item + 1] - first_lane[mu]) * vectors;
      } else {
        x[mu] = read<Integers>(coordinates + item * W);
      }
      here.sites += x[mu] * stride[mu];
      volume *= call.extent[mu], vectors *= span(mu);
    }
  }

  // Some of the lanes of `whole`, which cannot hop. Their packed fields have a layout of their own.
  template <class Whole>
  TL_INLINE Site(const Whole& whole, int part)
      : call(whole.call), replica(whole.replica), volume(whole.volume),
        to_next(whole.to_next * (Whole::lanes / W)), thread(whole.thread),
        here{part_of<Integers>(whole.here.sites, part),
             whole.here.packed * (Whole::lanes / W) + (part << swap_bits)} {}

  TL_INLINE int32_t span(int mu) const { return call.extent[mu] >> (call.fold[mu] != 0); }

  // For |steps| up to the extent.
  TL_INLINE Index<W> hop(int mu, int steps) const {
    const int32_t extent = call.extent[mu];
    const auto wrap = [&](auto y) {
      return steps > 0 ? (y >= extent ? y - extent : y) : (y < 0 ? y + extent : y);
    };
    const int32_t from = first_lane[mu], to = wrap(from + steps), across = to >= span(mu);
    return {(wrap(x[mu] + steps) - x[mu]) * stride[mu],
            int64_t(to - across * span(mu) - from) * packed_stride[mu] + across * call.fold[mu]};
  }

  // Stores one number a site, for Python to add up in a fixed order.
  TL_INLINE void write(int slot, const Vector<double, W>& value, int component = 0, int components = 1) const {
    double* densities = numbers(slot, component, components);
    TL_EACH(l, W) densities[lane(here.sites, l)] = lane(value, l);
  }

  // Adds to those numbers. All lanes read before any writes, since the last site may fill several.
  TL_INLINE void add(int slot, const V& value) const {
    double* sums = numbers(slot, 0, 1);
    double added[W];
    TL_EACH(l, W) added[l] = sums[lane(here.sites, l)] + lane(value, l);
    TL_EACH(l, W) sums[lane(here.sites, l)] = added[l];
  }

  TL_INLINE V weight(int slot, const Index<W>& index, int component = 0, int components = 1) const {
    const double* weights = numbers(slot, component, components);
    V value{};
    TL_EACH(l, W) set_lane(value, l, T(weights[lane(index.sites, l)]));
    return value;
  }

  // From the doubles (batch, components) in a slot.
  TL_INLINE T replica_weight(int slot, int component = 0, int components = 1) const {
    return T(static_cast<const double*>(call.data[slot])[replica * components + component]);
  }

  // One component of the real field (batch, components, *lattice) in a slot.
  TL_INLINE double* numbers(int slot, int component, int components) const {
    return static_cast<double*>(call.data[slot]) + (replica * components + component) * volume;
  }
};

// One replica of the field (batch, components, *lattice, N, N) in a slot of the call, if any. With
// `half` it holds the sites of one parity, and then all lanes of a vector must have the same.
template <class S, class Stored = typename S::Real, class Value = Matrix<typename S::V>>
class Field {
  static constexpr int W = S::lanes, reals = Value::reals;
  Stored* base;
  int64_t volume, to_next;
  int components, thread, half;
  bool packed;

  TL_INLINE Value* vector(int mu, const Index<W>& index) const {
    Value* found = reinterpret_cast<Value*>(base) + (index.packed >> (swap_bits + half)) * components + mu;
    // The hardware cannot follow the dozens of streams that a stencil reads.
    prefetch_value(found + to_next * components);
    return found;
  }

  // Where a scalar lane's numbers begin, and how far apart they lie.
  TL_INLINE int step() const { return packed ? thread_lanes : 1; }
  TL_INLINE Stored* first(int mu, const Index<W>& index) const {
    if (!packed) return base + (mu * volume + (index.sites >> half)) * reals;
    return base + ((index.packed >> (swap_bits + half)) * components + mu) * (reals * thread_lanes) + (thread ^ index.swap());
  }

  // A value where it lies in a packed field, or else a copy.
  class InPlace {
    Value copy;
    const Value* value = &copy;

   public:
    TL_INLINE InPlace(const Field& field, int mu, const Index<W>& index) {
      if (!field.packed) load_lanes(copy, field.base + mu * field.volume * reals, index.sites >> field.half);
      else if (index.swap()) swap_lanes(copy, *field.vector(mu, index), index.swap());
      else value = field.vector(mu, index);
    }
    InPlace(const InPlace&) = delete;
    TL_INLINE const Value& operator*() const { return *value; }
  };

 public:
  TL_INLINE Field(const S& site, int slot, int components = 4, int half = 0)
      : base(static_cast<Stored*>(site.call.data[slot])), volume(site.volume >> half), to_next(site.to_next >> half),
        components(components), thread(site.thread), half(half), packed(site.call.packed >> slot & 1) {
    if (base) base += site.replica * components * volume * reals;
  }
  TL_INLINE explicit operator bool() const { return base != nullptr; }

  TL_INLINE Field further(int64_t replicas) const {
    Field other = *this;
    other.base += replicas * components * volume * reals;
    return other;
  }

  // Scalars are loaded by value, since a pointer to a copy would keep that out of the registers.
  TL_INLINE auto load(int mu, const Index<W>& index) const {
    if constexpr (W > 1) return InPlace(*this, mu, index);
    else {
      Value value;
      const Stored* numbers = first(mu, index);
      TL_EACH(k, reals) value.real(k) = in_memory(numbers + k * step());
      return value;
    }
  }

  // A vector of a packed field where it lies, whose lanes are still to be swapped.
  TL_INLINE const Value& unswapped(int mu, const Index<W>& index) const { return *vector(mu, index); }
  TL_INLINE bool is_packed() const { return packed; }

  // Only at the sites being visited, so never across a fold.
  TL_INLINE void store(int mu, const Index<W>& here, const Value& value) const {
    if constexpr (W == 1) {
      Stored* numbers = first(mu, here);
      TL_EACH(k, reals) in_memory(numbers + k * step()) = Stored(value.real(k));
    } else if (packed) {
      assign(*vector(mu, here), value);
    } else {
      Value copy;  // so that the caller's can stay in registers
      assign(copy, value);
      store_lanes(base + mu * volume * reals, here.sites >> half, copy);
    }
  }
};

// Its tensor is real.
template <class S>
using AlgebraField = Field<S, typename S::Real, Algebra<typename S::V>>;

// Copies a field, and so packs or unpacks it. `off_group`, if given, is set to 1 unless every matrix
// is special unitary to rounding, or zero.
struct Copy {
  TL_ARGUMENTS((source, target, off_group), (), ())
  template <class S, class V = typename S::V>
  static TL_INLINE void run(const Call& call, const S& site) {
    const Field source(site, Data::source), target(site, Data::target);
    for (int mu = 0; mu < 4; ++mu) {
      const auto u = source.load(mu, site.here);
      if (target) target.store(mu, site.here, *u);
      if (call.data[Data::off_group] && is_off_group(*u)) *static_cast<double*>(call.data[Data::off_group]) = 1;
    }
  }
};

}  // namespace tl
