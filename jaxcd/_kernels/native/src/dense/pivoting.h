// Block pivoting: solve on a face, then hold every constraint that is out of its range and release
// every one whose dual is. From a good guess of the face this ends in a round or two. It needs only
// the Hessian on the free entries to be definite, but it can wander, and then gives up.
#pragma once

#include "dense/point.h"
#include "dense/saddle.h"

namespace jaxcd::dense {

class Pivoting {
 public:
  explicit Pivoting(const Model& model);

  // Improve the guess with a few sweeps of coordinate descent. For problems without rows.
  void sweep(Point& point);

  // True if the point ends evaluated and optimal.
  bool minimise(Point& point, int most_rounds);

  // The same without leaving the point's face. See Saddle for `fold`.
  bool minimise_on_face(Point& point, bool fold);

 private:
  bool solve_on_face(Point& point, bool fold);
  bool shrink(Point& point);
  Index pivot(Point& point);
  bool descends(const Point& point);

  const Model& model_;
  // The members of a batch often start on the same face, whose factors are then kept.
  Saddle first_, later_;
  Saddle* saddle_ = &first_;
  List changes_;
  Array<double> work_, origin_;
};

}  // namespace jaxcd::dense
