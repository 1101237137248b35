// The minimiser on a face, to the last digit.
//
// Residuals are summed in twice the working precision, so refinement ends at the rounding of the
// exact minimiser however badly conditioned the face, as long as it converges at all.
#pragma once

#include "dense/null_space.h"

namespace jaxcd::dense {

class Exact {
 public:
  explicit Exact(const Model& model);

  // Unless `curved`, f is left out, and only the slopes of the constraints count.
  void factorise(const Point& point, bool curved);

  // Move x and the duals of the independent held rows. Flat steps are not taken.
  void solve(Point& point);

  // Where an answer fails the test, later attempts treat the smallest numbers differently. The
  // first keeps the misfit of least squares apart from the force, which suits heavy rows, and the
  // others sum it in, which suits equations with tiny terms. All but the last turn what is below
  // the error of the last correction into 0.
  static constexpr int kAttempts = 4;
  int attempt = 0;

  // Cancel the slope along a flat step by a nudge of the same share of each entry's terms.
  void spread_slope(const double* step);

  NullSpace space;
  // Added to the gradient.
  Array<double> nudge;
  // After solve(), for each entry: -(grad f + C' dual), less the slope of its piece if it is free,
  // at the exact minimiser rather than at its rounding; and the size of the terms of that sum.
  Array<double> force, terms;

 private:
  void find_load(const Point& point);
  void accumulate(double factor, const double* row);
  void accumulate_products(const double* a, const double* b);

  const Model& model_;
  bool curved_ = false;
  Array<double> low_, misfit_, step_;
};

}  // namespace jaxcd::dense
