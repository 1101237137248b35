// Solves subproblems, by whichever method is estimated to finish first.
#pragma once

#include <optional>

#include "large/face_descent.h"
#include "large/relaxation.h"
#include "large/sweeps.h"
#include "large/table.h"

namespace jaxcd::large {

// Sweeps come first, and show how hard the problem is. If they are slow once the face has settled,
// conjugate gradients take turns with them. Two investments make later work cheaper: a table of the
// Hessian, and a factor. Each is made when it costs less than the work that it is expected to save,
// and no more than a few times the work done so far, which limits the harm of a wrong estimate.
// Both carry over to the next round.
class Descent {
 public:
  explicit Descent(Threads& threads) : threads_(threads), table_(threads), factor_(threads) {}

  // Whether work would be lost if an entry left the working set and came back.
  bool has_table() const { return table_.size() > 0; }

  bool has_factor() const { return factored_; }

  // The working set starts with its former entries `kept`, of which there were `before`. The final
  // goals are e^horizon times smaller than this round's. Stops when the work reaches `limit`.
  Outcome run(Subproblem& problem, const Indices& kept, Index before, double horizon, double limit);

 private:
  Outcome iterate(Subproblem& problem, double limit);
  Burst sweep(Subproblem& problem, const Subproblem::Distance& distance);
  double iterations_left(const Subproblem::Distance& distance) const;
  void consider_table(Subproblem& problem, const Subproblem::Distance& distance,
                      const Indices& kept);
  bool keeps_factor(Subproblem& problem) const;
  bool factor_pays(const Subproblem& problem, const Subproblem::Distance& distance) const;

  Threads& threads_;
  Sweeps sweeps_;
  std::optional<Relaxation> relaxation_;
  Table table_;
  FaceFactor factor_;
  FaceDescent face_;
  Burst burst_;  // the latest
  double burst_work_ = 0;
  bool factored_ = false;
  double horizon_ = 0;
  double iterated_ = 0;  // the work done since there was last a factor
  Indices place_;
};

}  // namespace jaxcd::large
