// A dual active-set method, after Goldfarb and Idnani, for a definite Hessian.
//
// The point always minimises f on its face, with every dual in its range. Each step takes the
// constraint that is furthest out of its range and raises its dual until it can be held, releasing
// those whose duals reach an end on the way.
//
// All of the linear algebra is one square table. With k constraints held, its first k rows N are
// the steps that change one of them by 1 and leave the others, at the least energy. The other rows
// Z are steps that change none, with Z H Z' = I and N H Z' = 0. Holding or releasing a constraint
// is a change of rank one, so there are no triangular solves and every loop fills its vectors. The
// table can lose accuracy, and so every answer is refined against the data and tested.
#pragma once

#include "dense/ldl.h"
#include "dense/point.h"

namespace jaxcd::dense {

class Dual {
 public:
  explicit Dual(const Model& model);

  // Factorise H, plus a diagonal unless `pull` is null. Gives the least share of a pivot.
  double factorise(const double* pull);

  // Take up the point's face, without the constraints that depend on others.
  void seed(Point& point);

  // Minimise with this linear term, from the last face. False if it runs out of steps, or meets a
  // constraint that it cannot satisfy, which is then the culprit.
  bool minimise(const double* linear, Point& point);
  Index culprit() const { return culprit_; }

  // As Saddle::solve, on the face that is held.
  void solve(const double* load, double* step);

 private:
  void apply_hessian(const double* v, double* out) const;
  void solve_in_places(const double* force, const double* change, double* dx);
  void move_to_face(const double* linear, Point& point);
  Index most_violated(Point& point);
  bool satisfy(Index i, Point& point);
  double find_direction(Index i);
  void add(Index i, double curvature, const Point& point);
  void drop(Index place, bool upwards, Point& point);
  bool is_dependent(Index i, double curvature, double tolerance) const;

  const Model& model_;
  Ldl ldl_;
  Table root_, changed_;
  Table* basis_ = &root_;  // until a constraint is held
  const double* pull_ = nullptr;
  Index version_ = -1, culprit_ = -1, steps_left_ = 0;
  double share_ = 0;
  double give_ = 1;  // the largest inverse of the diagonal, in equilibrated units
  List held_, seeds_;

  Array<double> storage_;
  double* priority_;                          // of each constraint: 1 / length, or 0 if held
  double *duals_, *least_, *most_, *length_;  // of the held constraints, by place
  double *image_, *direction_, *work_, *other_;
};

}  // namespace jaxcd::dense
