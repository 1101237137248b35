// Conjugate gradients on a face of a subproblem, which never leave the region.
#pragma once

#include <utility>

#include "large/face_factor.h"
#include "large/subproblem.h"

namespace jaxcd::large {

// An entry that meets a bound or a kink leaves the face, and the iteration starts again. The
// preconditioner is the diagonal, or a factor. With a factor the first step is Newton's, and held
// entries are also released, which makes this a primal active-set method.
class FaceDescent {
 public:
  // Go on until the subproblem's work reaches `limit`. `factor` may be null.
  Outcome run(Subproblem& problem, FaceFactor* factor, double limit);

 private:
  // The objective along the direction, whose squared length in common units is `mass`.
  struct Line {
    double fall = 0;
    double noise = 0;  // the fall that rounding could explain
    double mass = 0;
    double curvature = 0;
    Hessian* hessian = nullptr;  // which gave the curvature
    double first_stop = kInfinity;
    bool is_open = false;  // whether only negligible entries ever stop
  };

  void join(const Subproblem& problem, Index j);
  void list_face();
  void release(const Subproblem& problem);
  bool choose_direction(Subproblem& problem, FaceFactor* factor);
  void divide_by_diagonal(const Subproblem& problem);
  Line find_stops(const Subproblem& problem);
  void find_curvature(Subproblem& problem, Line& line, bool in_turn);
  bool try_bent_step(Subproblem& problem, const Line& line, double best);
  bool slide(Subproblem& problem, FaceFactor& factor, Hessian& hessian);
  void advance(Subproblem& problem, double time);
  void arrive(Subproblem& problem, Index j, double time);

  Flags face_;
  Indices free_;  // the entries flagged there
  Values lower_;  // the piece of each of them
  Values upper_;
  Values slopes_;
  Values inverse_;        // of the diagonal, and 0 off the face
  bool changed_ = false;  // whether the face changed since the last direction

  Values residual_;
  Values solved_;  // the preconditioned residual
  Values direction_;
  Values product_;
  Values stops_;       // when each entry meets the end of its piece
  double energy_ = 0;  // residual'solved, or 0 to start again

  double memory_ = 0;  // the share of the last direction in this one

  Values bent_;  // a step that is not along one direction
  Values bent_product_;
  Values times_;  // for which each entry moves in a bent step
  Index bend_pause_ = 0;
  Index bend_wait_ = 0;

  std::vector<std::pair<double, std::int32_t>> released_;
  Index batch_ = 16;
};

}  // namespace jaxcd::large
