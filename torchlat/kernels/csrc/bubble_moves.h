// Moves of the walk that opens and closes a bubble, as in `samplers/_bubble_moves.py`. CPUs only.
//
// A move sweeps so few links that starting it from Python would take over a third of its time.
#pragma once
#include "sweeps.h"
#include "threads.h"

namespace tl {

// One colour of one sweep. Python fills in the same layout.
struct MoveTurn {
  int64_t move, draw, reflects, mu, sites, stride, count;
};

// The call's sites are those whose tally counts. `table` has the shares of the levels, then their free
// energies. `seen` gets the share in each move, then the slope after each, for all blocks.
struct BubbleMoves {
  TL_ARGUMENTS((links, tally, frozen, turns, table, counts, start, uniforms, seen),
               (beta, c1, inside, outside, plaquette_drop, rectangle_drop), (backwards, levels, returns, turn_count))
  using Entry = const char* (*)(const Call*);
  enum Count { level, returned, moved, walking };
  const Call& call;

  void run(Entry heat_bath, Entry reflect) const {
    const auto* turn = static_cast<const MoveTurn*>(call.data[Data::turns]);
    const auto* const end = turn + call.integer[Integer::turn_count];
    const int64_t moves = end[-1].move + 1, blocks = call.batch;
    for (int64_t move = 0; move < moves; ++move) {
      double *const shares = doubles(Data::seen) + move * blocks, *const slopes = shares + moves * blocks;
      parallel_for(call, blocks, 4, [&](int64_t block) {
        const double uniform = doubles(Data::uniforms)[block * moves + move];
        if (count(walking, block)) shares[block] = step(block, move ? slopes[block - blocks] : slope(block), uniform);
      });
      if (std::none_of(&count(walking, 0), &count(walking, 0) + blocks, [](int64_t is) { return is; })) return;
      for (; turn < end && turn->move == move; ++turn) {
        const Call sweep = sweep_of(*turn, shares);
        (turn->reflects ? reflect : heat_bath)(&sweep);
      }
      parallel_for(call, blocks, 4, [&](int64_t block) {
        if (count(walking, block)) slopes[block] = slope(block);
      });
    }
  }

  double* doubles(int slot) const { return static_cast<double*>(call.data[slot]); }
  int64_t& count(Count which, int64_t block) const {
    return static_cast<int64_t*>(call.data[Data::counts])[which * call.batch + block];
  }

  double slope(int64_t block) const {
    double sum = 0;
    for (int64_t k = 0; k < call.count; ++k) {
      int64_t site = block;
      TL_EACH(mu, 4) site = site * call.extent[mu] + call.sites[mu * call.stride + k];
      sum += doubles(Data::tally)[site];
    }
    return doubles(Data::start)[block] + sum;
  }

  // Moves the level, and gives the share at which to sweep, or NaN if the block must now wait.
  double step(int64_t block, double slope, double uniform) const {
    const int64_t at = count(level, block) = reflected(count(level, block), slope, uniform);
    ++count(moved, block), count(returned, block) += at == 0;
    count(walking, block) = count(returned, block) < call.integer[Integer::returns] && at + 1 < call.integer[Integer::levels];
    return count(walking, block) ? doubles(Data::table)[at] : NAN;
  }

  int64_t reflected(int64_t from, double slope, double uniform) const {
    const int64_t levels = call.integer[Integer::levels];
    const double *const shares = doubles(Data::table), *const energies = shares + levels;
    double largest = -INFINITY, total = 0, below = 0;
    for (int64_t k = 0; k < levels; ++k) largest = std::max(largest, energies[k] - slope * shares[k]);
    const auto chance = [&](int64_t k) { return std::exp(energies[k] - slope * shares[k] - largest); };
    for (int64_t k = 0; k < levels; ++k) {
      total += chance(k);
      if (k == from) below = total - uniform * chance(k);
    }
    int64_t to = 0;
    for (double up_to = 0; to + 1 < levels && (up_to += chance(to)) < total - below;) ++to;
    return to;
  }

  Call sweep_of(const MoveTurn& turn, double* shares) const {
    using Of = PartlyOpenHeatBath;
    Call sweep = call;
    std::fill(std::begin(sweep.data), std::end(sweep.data), nullptr);
    std::fill(std::begin(sweep.integer), std::end(sweep.integer), 0);
    sweep.data[Of::Data::links] = call.data[Data::links], sweep.data[Of::Data::tally] = call.data[Data::tally];
    sweep.data[Of::Data::frozen] = call.data[Data::frozen], sweep.data[Of::Data::drops] = shares;
    sweep.integer[Of::Integer::mu] = turn.mu, sweep.integer[Of::Integer::backwards] = call.integer[Integer::backwards];
    static_assert(int(Of::Real::rectangle_drop) == int(Real::rectangle_drop), "the reals are handed on as they are");
    sweep.number += turn.draw;
    sweep.sites = reinterpret_cast<const int32_t*>(turn.sites), sweep.stride = turn.stride, sweep.count = turn.count;
    return sweep;
  }
};

}  // namespace tl
