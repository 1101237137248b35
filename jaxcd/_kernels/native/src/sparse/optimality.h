// The test of optimality: each item's condition holds to the rounding of its own terms.
#pragma once

#include "sparse/model.h"

namespace jaxcd::sparse {

// |x - prox(x - gradient)| of entry j, in the caller's units.
double residual_of_entry(const Model& model, Index j, double x, double gradient);

class Optimality {
 public:
  // With `tol` of 0 or more, it bounds the residual of the entries instead.
  Optimality(const Model& model, double tol) : model_(model), tol_(tol) {}

  // The largest violation over what is allowed, or at most 1 at a minimiser. v must be in the
  // bounds, and is first rounded to the caller's precision.
  double error(Reals& v);

  // The same, after setting to zero the unknowns of failing equations that hold only noise. That
  // is judged beside the largest terms, or beside `scale`, those that v was computed from.
  double error_without_noise(Reals& v, double scale);

 private:
  double error_of(Index k, double own, Model::Sum sum, double floor) const;
  bool find_scales(const Reals& v);
  bool flush(Reals& v, double scale);

  const Model& model_;
  double tol_;
  Scales scales_;
  Reals product_, terms_, flushed_;
  Integers failing_;  // those that would fail without the floor
  std::vector<bool> listed_;
};

}  // namespace jaxcd::sparse
