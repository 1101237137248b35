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

  // The largest violation over what is allowed, so at most 1 at a minimiser. v must be in the
  // bounds, and is first rounded to the caller's precision.
  double error(Reals& v);

  // The same, after setting to zero the unknowns of failing equations that hold only noise.
  double error_without_noise(Reals& v);

 private:
  double error_of(Index k, double own, Model::Sum sum) const;
  bool flush(Reals& v);

  const Model& model_;
  double tol_;
  double scales_[2] = {};  // the largest terms of free entries and of active rows
  double floor_ = 0;
  Reals product_, terms_;
  Integers failing_;
  std::vector<bool> listed_;
};

}  // namespace jaxcd::sparse
