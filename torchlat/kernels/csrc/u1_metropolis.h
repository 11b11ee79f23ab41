// Metropolis sweeps of 2D U(1) with a bias on Q_meta, and swaps between the streams.
//
// The bias ties all links of a field together, so its links are updated one after another, each
// against the CV that the last one left. The SIMD lanes are therefore replicas.
//
// data: links (batch, streams, 2, T, X), updated in place; the links in the order of a sweep, each
//   with the two plaquettes that hold it and its conjugate (int32); a `Stream` for each stream; the
//   bias tables; out: accepted updates and accepted swaps, and where each field came from, all
//   (batch, streams) doubles; the replicas' numbers.
// real: beta. integer: key and number of the first draw, rounds, streams.
#pragma once
#include "random.h"
#include "transpose.h"
#include "u1_fields.h"

namespace tl::u1 {

// Without a bias, bins is 0. `table` is the first of its rows of four cubic coefficients.
struct Stream {
  double step, sweeps, cv_min, cv_max, bins, wall, table;
};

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

// The random numbers of a stretch of links.
struct Proposals {
  static constexpr int size = 64, together = 2;
  V angle[size + 1], chance[size + 1];

  TL_CALLED void draw(const Draw& source, Bits<V> replica, int first, double step) {
    for (int i = 0; i < size; i += 2 * together) {
      Bits<V> words[together][4];
      source.words(words, replica, [&](int n, Bits<V>& element, uint64_t& block) {
        element = splat<Bits<V>>((first + i) / 2 + n), block = 0;
      });
      TL_EACH(n, 2 * together) {
        angle[i + n] = step * (2 * uniform<V>(words[n / 2][n % 2 * 2]) - 1);
        chance[i + n] = uniform<V>(words[n / 2][n % 2 * 2 + 1]);
      }
    }
    angle[size] = angle[0], chance[size] = chance[0];
  }
};

template <bool Biased>
TL_CALLED void sweep(const Call& call, const Stream& stream, const Draw& source, Bits<V> replica, Fields& f) {
  const Move* moves = static_cast<const Move*>(call.data[1]);
  const double *tables = static_cast<const double*>(call.data[3]), beta = call.real[0];
  const Stream bias = stream;
  const int count = f.links.size();
  Complex<V>*links = f.links.data(), *plaquettes = f.plaquettes.data();
  V cv = f.cv, accepted = f.accepted, value = Biased ? potential(bias, tables, cv) : V{};
  Proposals proposals;
  for (int first = 0; first < count; first += Proposals::size) {
    proposals.draw(source, replica, first, stream.step);
    Complex<V> turn = phase(proposals.angle[0]);
    V threshold = logarithm(proposals.chance[0]);
    for (int i = 0; i < std::min(Proposals::size, count - first); ++i) {
      const Move move = moves[first + i];
      Complex<V>&link = links[move.link], &p = plaquettes[move.forward], &q = plaquettes[move.backward];
      const Complex<V> new_p = p * turn, new_q = q * conj(turn), new_link = link * turn;
      const Complex<V> change = (new_p - p) + (new_q - q);
      const V new_cv = cv + change.im * (1 / two_pi);
      const V new_value = Biased ? potential(bias, tables, new_cv) : V{};
      const auto accept = new_value <= value + (beta * change.re - threshold);
      // The next link's, to fill the time that this one waits for the bias.
      turn = phase(proposals.angle[i + 1]), threshold = logarithm(proposals.chance[i + 1]);
      const auto keep = [&](V& old, V proposed) { old = accept ? proposed : old; };
      keep(cv, new_cv), keep(value, new_value), keep(accepted, accepted + 1);
      keep(link.re, new_link.re), keep(p.re, new_p.re), keep(q.re, new_q.re);
      keep(link.im, new_link.im), keep(p.im, new_p.im), keep(q.im, new_q.im);
    }
  }
  f.cv = cv, f.accepted = accepted;
}

template <class Stored>
void metropolis(const Call& call, int64_t first_replica) {
  const int streams = call.integer[3];
  const Stream* settings = static_cast<const Stream*>(call.data[2]);
  const Replicas replicas(call, first_replica);
  Bits<V> replica{};
  TL_EACH(l, W) set_lane(replica, l, static_cast<const int64_t*>(call.data[7])[replicas.row[l]]);
  std::vector<Fields> fields(streams);
  for (int s = 0; s < streams; ++s) replicas.load<Stored>(fields[s], s, streams), fields[s].origin = splat<V>(s);

  Draw source{uint64_t(call.integer[0]), uint64_t(call.integer[1])};
  const auto bias = [&](int s, const Fields& f) {
    return settings[s].bins ? potential(settings[s], static_cast<const double*>(call.data[3]), f.cv) : V{};
  };
  for (int64_t round = 0; round < call.integer[2]; ++round) {
    for (int s = 0; s < streams; ++s)
      for (int n = 0; n < settings[s].sweeps; ++n, ++source.number)
        (settings[s].bins ? sweep<true> : sweep<false>)(call, settings[s], source, replica, fields[s]);
    for (int s = 0; s + 1 < streams; ++s, ++source.number) {
      Bits<V> w[1][4];
      source.words(w, replica, [](int, Bits<V>& element, uint64_t& block) { element = Bits<V>{}, block = 0; });
      Fields &a = fields[s], &b = fields[s + 1];
      const V increase = bias(s, b) - bias(s, a) + bias(s + 1, a) - bias(s + 1, b);
      if (const auto accept = logarithm(uniform<V>(w[0][0], w[0][1])) <= -increase; any(accept))
        a.exchange(b, accept);
    }
  }

  for (int s = 0; s < streams; ++s) {
    replicas.store<Stored>(fields[s], s, streams);
    const V results[3] = {fields[s].accepted, fields[s].swaps, fields[s].origin};
    TL_EACH(k, 3) TL_EACH(l, W) static_cast<double*>(call.data[4 + k])[replicas.row[l] * streams + s] = lane(results[k], l);
  }
}

}  // namespace tl::u1
