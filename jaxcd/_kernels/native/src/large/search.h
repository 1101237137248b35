// The rounds of the solver for large problems.
#pragma once

#include "large/descent.h"
#include "large/point.h"
#include "large/working_set.h"

namespace jaxcd::large {

// A round makes one pass over the matrix to test the point, chooses a working set, and minimises
// over it: roughly while the set is still changing, and then to rounding.
class Search {
 public:
  // Without `seeks_rays`, the task must have a minimiser.
  Search(const Task& task, Threads& threads, bool seeks_rays = true);

  // The start is feasible. After kNonfinite with no steps, the point means nothing.
  Status run(Values start);

  const Point& point() const { return point_; }
  // Whether no solver could do better, even if `tol` is not met.
  bool is_at_rounding() const;

  Index steps() const { return steps_; }

 private:
  Status take_rounds();
  bool passes(double roundings) const;
  bool confirm_start();
  Outcome take_round();
  void pose_subproblem();
  double choose_goals();
  void take_step();
  bool snap();

  const Task& task_;
  Threads& threads_;
  Point point_;
  WorkingSet set_;
  Subproblem problem_;
  Descent descent_;
  Values previous_;
  Values step_;
  Index steps_ = 0;
  bool thorough_ = false;  // whether the last round aimed at the final goals
  double effort_ = 400;    // the most passes over the matrix that a round's work may equal
  int snaps_ = 0;
  int false_rays_ = 0;
};

}  // namespace jaxcd::large
