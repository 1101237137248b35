// The problem that one round solves: the best step for a working set, with all else held.
#pragma once

#include "large/hessian.h"

namespace jaxcd::large {

// Why work on a subproblem ended.
enum class Outcome : std::int8_t {
  kMet,     // no violation exceeds its goal
  kPaused,  // the budget is spent, or another method should go on
  kStuck,   // this method makes no progress
  kRay,     // the objective may fall for ever along `ray`
};

// Minimise g'd + d'H d / 2 plus the kinks, for d in `region`, which is measured from the round's
// start. Rounding is then relative to the step, so each round refines the one before.
struct Subproblem {
  Region region;
  Hessian* hessian = nullptr;
  Hessian* exact = nullptr;  // the same, unless `hessian` is a table of A'A, which can lose digits
  Values diagonal;
  Values scale;  // the root of the diagonal, or a stand-in for it, so that scale d has common units
  Values goal;   // the violation that is small enough
  Values noise;  // the violation that the rounding of the data could explain
  double unit = 0;  // one rounding of the data
  double flat = 0;  // a direction with less curvature than this, in common units, may be a ray

  double largest_floor = 0;  // so that each round gains some digits

  Values step;
  Values gradient;
  Values reduced;  // as of the last `measure`
  Values ray;
  double floor = 0;  // what the rounding of the step adds to each goal, in common units
  double work = 0;

  Index size() const { return region.size(); }

  double allowed(Index j) const { return goal[j] + floor * scale[j]; }

  // The largest violations that exceed their goals, in common units, or 0.
  struct Distance {
    double face = 0;    // among free entries
    double held = 0;    // among the others
    double excess = 0;  // the largest ratio to a goal
    Index free = 0;

    bool is_met() const { return excess == 0; }
    double largest() const { return std::max(face, held); }
  };

  // Entries flagged in `face` count as free, and their kinks add `slopes`. Both may be null.
  Distance measure(const std::uint8_t* face = nullptr, const double* slopes = nullptr);
};

}  // namespace jaxcd::large
