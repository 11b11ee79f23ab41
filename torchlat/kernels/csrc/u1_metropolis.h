// Metropolis sweeps of 2D U(1) with a bias on Q_meta, and swaps between the streams.
//
// The bias ties all links of a field together, so its links are updated one after another, each
// against the CV that the last one left. The SIMD lanes, and the threads of a GPU, are therefore replicas.
#pragma once
#include "random.h"
#include "u1_fields.h"
#ifndef __CUDACC__
#include "transpose.h"
#endif

namespace tl {
// `links` (batch, streams, 2, T, X) are updated in place. A sweep has `count` `moves`, and each stream a
// `Stream` of `settings`. `counts` (4, batch, streams) gets the accepted updates, the accepted swaps,
// where each field came from, and the heat. Only a lone stream with no bias can have weights, which are
// as in loop_weights.h, and only it has a heat: what the sweeps have added to the action. A GPU needs
// `room` for the links and plaquettes of all fields, in double precision.
struct U1Metropolis {
  TL_ARGUMENTS((links, moves, settings, tables, counts, depths, drops, room), (beta), (rounds, streams, count))
};
}  // namespace tl

namespace tl::u1 {

using Data = U1Metropolis::Data;
using Integer = U1Metropolis::Integer;

// Without a bias, bins is 0. `table` is the first of its rows of four cubic coefficients.
struct Stream {
  double step, sweeps, cv_min, cv_max, bins, wall, table;
};

// A link, and the plaquettes that hold it and its conjugate.
struct Move {
  int32_t link, forward, backward;
};

// As GridBias.forward.
TL_INLINE V potential(const Stream& stream, const double* tables, V cv) {
  V inside = cv > stream.cv_min ? cv : splat<V>(stream.cv_min);
  inside = inside < stream.cv_max ? inside : splat<V>(stream.cv_max);
  const V position = (inside - stream.cv_min) * (stream.bins / (stream.cv_max - stream.cv_min));
  const auto bin = convert<Vector<int32_t, W>>(position);  // the table has a row for cv_max too
  const V t = position - convert<V>(bin);
  const double* rows[W];
  TL_EACH(l, W) rows[l] = tables + 4 * (int64_t(stream.table) + lane(bin, l));
  V low[2], high[2];
#ifdef TL_SHUFFLE
  double* const* pointers = const_cast<double* const*>(rows);
  TL_EACH(r, 2) low[r] = read_pieces<W>(pointers + r, 0), high[r] = read_pieces<W>(pointers + r, 2);
  transpose_pieces(low), transpose_pieces(high);
#else
  TL_EACH(r, 2) TL_EACH(l, W) set_lane(low[r], l, rows[l][r]), set_lane(high[r], l, rows[l][2 + r]);
#endif
  return (low[0] + stream.wall * (cv - inside) * (cv - inside) + t * low[1]) + t * t * (high[0] + t * high[1]);
}

// The random turns and thresholds of a stretch of links, in short loops that the CPU overlaps.
struct Proposals {
  static constexpr int size = 32, together = 8;
  Complex<V> turn[size];
  V threshold[size];

  TL_CALLED void draw(const Draw& source, Bits<V> replica, int first, double step) {
    for (int i = 0; i < size; i += together) {
      Bits<V> words[together / 2][4];
      source.words(words, replica, [&](int n, Bits<V>& element, uint64_t& block) {
        element = splat<Bits<V>>((first + i) / 2 + n), block = 0;
      });
      TL_EACH(n, together) {
        turn[i + n].re = step * (2 * uniform<V>(words[n / 2][n % 2 * 2]) - 1);
        threshold[i + n] = uniform<V>(words[n / 2][n % 2 * 2 + 1]);
      }
    }
    if (step <= small_angle) for (int i = 0; i < size; ++i) turn[i] = phase<true>(turn[i].re);
    else for (int i = 0; i < size; ++i) turn[i] = phase(turn[i].re);
    // The chances have 32 bits, which is coarser than this logarithm.
    for (int i = 0; i < size; ++i) threshold[i] = logarithm<6>(threshold[i]);
  }
};

// W replicas with all their streams.
struct Group {
  Bits<V> replica{};
#if TL_THREAD_LANES == 1
  std::vector<Fields> streams;
  void make_room(const Call& call, int64_t) { streams.resize(call.integer[Integer::streams]); }
#else
  Fields streams[4];  // as in `_u1.py`
  void make_room(const Call& call, int64_t replica) {
    const int64_t volume = call.extent[0] * call.extent[1];
    for (int s = 0; s < call.integer[Integer::streams]; ++s) {
      Complex<V>* const first = static_cast<Complex<V>*>(call.data[Data::room]) + 3 * s * volume * call.batch + replica;
      streams[s].links = {first, call.batch, 0}, streams[s].plaquettes = {first + 2 * volume * call.batch, call.batch, 0};
    }
  }
#endif
};

// Each link waits for the bias of the one before, so G groups take turns to fill that time.
template <bool Biased, int G>
TL_CALLED void sweep(const Call& call, int s, const Draw& source, Group (&groups)[G]) {
  const Move* moves = static_cast<const Move*>(call.data[Data::moves]);
  const double *tables = static_cast<const double*>(call.data[Data::tables]);
  const double beta = call.real[U1Metropolis::Real::beta];
  const Stream stream = static_cast<const Stream*>(call.data[Data::settings])[s];
  const int count = call.integer[Integer::count];
  decltype(view(groups[0].streams[s].links)) links[G], plaquettes[G];
  V cv[G], accepted[G], value[G];
  TL_EACH(g, G) {
    Fields& f = groups[g].streams[s];
    links[g] = view(f.links), plaquettes[g] = view(f.plaquettes), cv[g] = f.cv, accepted[g] = f.accepted;
    value[g] = Biased ? potential(stream, tables, f.cv) : V{};
  }
  Proposals proposals[G];
  for (int first = 0; first < count; first += Proposals::size) {
    TL_EACH(g, G) proposals[g].draw(source, groups[g].replica, first, stream.step);
    for (int i = 0; i < Proposals::size && first + i < count; ++i) {
      const Move move = moves[first + i];
      Complex<V> new_p[G], new_q[G];
      V new_cv[G], new_value[G], highest[G];
      TL_EACH(g, G) {
        const Complex<V> turn = proposals[g].turn[i], p = plaquettes[g][move.forward], q = plaquettes[g][move.backward];
        new_p[g] = p * turn, new_q[g] = q * conj(turn);
        const Complex<V> change = (new_p[g] - p) + (new_q[g] - q);
        new_cv[g] = cv[g] + change.im * (1 / two_pi);
        highest[g] = value[g] + (beta * change.re - proposals[g].threshold[i]);
      }
      TL_EACH(g, G) new_value[g] = Biased ? potential(stream, tables, new_cv[g]) : V{};
      TL_EACH(g, G) {
        Complex<V>&link = links[g][move.link], &p = plaquettes[g][move.forward], &q = plaquettes[g][move.backward];
        const Complex<V> new_link = link * proposals[g].turn[i];
        const auto accept = new_value[g] <= highest[g];
        const auto keep = [&](V& old, V proposed) { old = accept ? proposed : old; };
        keep(cv[g], new_cv[g]), keep(value[g], new_value[g]), keep(accepted[g], accepted[g] + 1);
        keep(link.re, new_link.re), keep(p.re, new_p[g].re), keep(q.re, new_q[g].re);
        keep(link.im, new_link.im), keep(p.im, new_p[g].im), keep(q.im, new_q[g].im);
      }
    }
  }
  TL_EACH(g, G) groups[g].streams[s].cv = cv[g], groups[g].streams[s].accepted = accepted[g];
}

// Offers to swap the fields of streams s and s + 1.
inline void offer_swap(const Call& call, int s, const Draw& source, Group& group) {
  const auto bias = [&](int s, const Fields& f) {
    const Stream& stream = static_cast<const Stream*>(call.data[Data::settings])[s];
    return stream.bins ? potential(stream, static_cast<const double*>(call.data[Data::tables]), f.cv) : V{};
  };
  Bits<V> w[1][4];
  source.words(w, group.replica, [](int, Bits<V>& element, uint64_t& block) { element = Bits<V>{}, block = 0; });
  Fields &a = group.streams[s], &b = group.streams[s + 1];
  const V increase = bias(s, b) - bias(s, a) + bias(s + 1, a) - bias(s + 1, b);
  if (const auto accept = logarithm(uniform<V>(w[0][0], w[0][1])) <= -increase; any(accept)) a.exchange(b, accept);
}

// A sweep reads only the plaquettes, so it is enough that those carry the weights.
inline void weigh(const Call& call, const Replicas& replicas, Fields& f) {
  const double* depths = static_cast<const double*>(call.data[Data::depths]);
  const int rows = call.extent[0], columns = call.extent[1], volume = rows * columns;
  V drop{};
  TL_EACH(l, W) set_lane(drop, l, static_cast<const double*>(call.data[Data::drops])[replicas.row[l]]);
  for (int link = 0; link < 2 * volume; ++link) {
    if (depths[link] == 0) continue;
    const int here = link % volume, x = here % columns;
    const int behind = link < volume ? here - x + (x + columns - 1) % columns : (here + volume - columns) % volume;
    TL_EACH(side, 2) f.plaquettes[side ? behind : here] = (1 - drop * depths[link]) * f.plaquettes[side ? behind : here];
  }
}

inline V plaquette_sum(const Fields& f) {
  V sum{};
  for (int i = 0; i < int(f.plaquettes.size()); ++i) sum += f.plaquettes[i].re;
  return sum;
}

template <class Stored, int G>
void metropolis(const Call& call, int64_t first_replica) {
  const int streams = call.integer[Integer::streams];
  const Stream* settings = static_cast<const Stream*>(call.data[Data::settings]);
  const bool weighted = call.data[Data::depths];
  Group groups[G];
  V before[G] = {};
  for (int g = 0; g < G; ++g) {
    const Replicas replicas(call, Data::links, first_replica + g * W);
    TL_EACH(l, W) set_lane(groups[g].replica, l, call.replicas[replicas.row[l]]);
    groups[g].make_room(call, first_replica + g * W);
    for (int s = 0; s < streams; ++s)
      replicas.load<Stored>(groups[g].streams[s], s, streams), groups[g].streams[s].origin = splat<V>(s);
    if (weighted) weigh(call, replicas, groups[g].streams[0]), before[g] = plaquette_sum(groups[g].streams[0]);
  }

  Draw source{uint64_t(call.key), uint64_t(call.number)};
  for (int64_t round = 0; round < call.integer[Integer::rounds]; ++round) {
    for (int s = 0; s < streams; ++s)
      for (int n = 0; n < settings[s].sweeps; ++n, ++source.number)
        settings[s].bins ? sweep<true>(call, s, source, groups) : sweep<false>(call, s, source, groups);
    for (int s = 0; s + 1 < streams; ++s, ++source.number)
      for (Group& group : groups) offer_swap(call, s, source, group);
  }

  for (int g = 0; g < G; ++g)
    for (int s = 0; s < streams; ++s) {
      const Replicas replicas(call, Data::links, first_replica + g * W);
      const Fields& f = groups[g].streams[s];
      replicas.store<Stored>(f, s, streams);
      const V heat = weighted ? call.real[U1Metropolis::Real::beta] * (before[g] - plaquette_sum(f)) : V{};
      const V results[4] = {f.accepted, f.swaps, f.origin, heat};
      double* counts = static_cast<double*>(call.data[Data::counts]);
      TL_EACH(k, 4) TL_EACH(l, W) counts[(k * call.batch + replicas.row[l]) * streams + s] = lane(results[k], l);
    }
}

}  // namespace tl::u1
