// Over-relaxed sweeps on a box, for a sparse Hessian with a positive diagonal.
#pragma once

#include "core/threads.h"
#include "large/sweeps.h"
#include "linalg/buffer.h"

namespace jaxcd::large {

// Entries are coloured so that those of one colour do not interact. A colour then moves all at
// once, on every core, and is stored together.
//
// A slice is as many consecutive entries as a vector holds. Its part of the matrix is stored by
// diagonals, so that their neighbours are read as vectors too. That suits any stencil. Where it
// would store mostly zeros, a slice is one entry.
class Relaxation {
 public:
  static bool suits(const Subproblem& problem);

  Relaxation(const Subproblem& problem, Threads& threads);

  // One burst. The subproblem was last measured at `before`.
  Burst run(Subproblem& problem, const Subproblem::Distance& before);

 private:
  // Each is an array by place. Slopes and weights are divided by the diagonal.
  enum Field : std::int8_t { kMove, kSlope, kLower, kUpper, kWeight, kKink, kFields };

  struct Diagonal {
    std::int32_t source;  // the place of the first lane's neighbour
    std::int32_t values;  // which vector of values it has
  };

  double* field(Field which) const { return fields_.data() + which * places_; }

  void colour(const SparseView& matrix, Index size);
  bool slice(const SparseView& matrix, const Values& diagonal, Index width);
  void keep_values(const Values& own);
  void sweep(double relaxation, bool kinked);
  template <class Lane>
  void sweep_slices(Index begin, Index end, double relaxation, bool kinked);
  Index take_move(Subproblem& problem);
  double least_curvature(Subproblem& problem);

  Threads& threads_;
  double relaxation_ = 1;
  Index width_ = 1;
  Index places_ = 0;
  Indices place_;         // of each entry
  Indices entry_;         // at each place, or -1
  Indices colour_ends_;   // in places
  Indices slice_starts_;  // in diagonals
  std::vector<Diagonal> diagonals_;
  linalg::Buffer values_;
  Index stored_ = 0;  // vectors there
  Indices recent_;    // some of those, by a hash of their bits
  linalg::Buffer fields_;
  Values direction_;
  Values product_;
};

}  // namespace jaxcd::large
