// A primal active-set method for any Hessian and any rows: the last resort, and the only judge of
// empty sets and of rays. Each step factorises its face afresh, so it is slow, and should start
// near the answer.
#pragma once

#include "dense/exact.h"

namespace jaxcd::dense {

class Primal {
 public:
  explicit Primal(const Model& model);

  // Start from the point and its face, which may be anything. `nearly_feasible` skips the first
  // search for a feasible point. `culprit` is a constraint suspected of emptying the set, or -1.
  // The point ends evaluated, unless the set is empty.
  Status minimise(Point& point, bool nearly_feasible, Index culprit);

 private:
  struct Block {
    Index constraint = -1;
    double step = kInfinity;
  };

  // In feasibility.cc.
  Status find_feasible(Point& point, Index culprit);
  bool charge_violations(Point& point, Index only);
  bool proves_empty(Point& point);

  void adopt(Point& point);
  void factorise(Point& point);
  Status descend(Point& point);
  Block first_block(const Point& point);
  void advance(Point& point, Block block);
  bool step_to_minimiser(Point& point);
  double noise_floor() const;
  Index choose_flat(double tolerance);
  Status follow_flat(Point& point, Index flat);
  double curvature_along_step(const Point& point, double& slope, double& terms);
  bool release_worst(Point& point, double tolerance);
  bool accept(Point& point, bool stationary);

  const Model& model_;
  Exact exact_;
  Array<Pieces> limits_;  // the model's, some widened by a rounding
  Array<Pieces> costs_;   // what descend() minimises, with f if `curved_`
  bool curved_ = false;
  Index released_ = -1;  // by the last step
  double released_at_ = 0;
  Index idle_steps_ = 0;  // in a row that did not move x
  Array<double> origin_, step_, step_terms_, image_, image_terms_;
  List candidates_;
};

}  // namespace jaxcd::dense
