// A problem in double precision, and the test of optimality at one point of it.
#pragma once

#include "large/model.h"

namespace jaxcd::large {

// Minimise x'M x / 2, or |M x - b|^2 / 2 for squares, plus q'x, the ridge and the kinks.
struct Task {
  Model* model = nullptr;
  Values q;
  Values b;
  Region region;
  double unit = kRounding;  // one rounding of the data
  double tol = -1;
  Index max_steps = 0;
  bool may_yield = false;  // whether to give up early on a hard problem, which another solver takes

  // Sums are in double precision, so data in single precision leave no error but that of x itself.
  bool is_single() const { return unit > kRounding; }

  // In roundings of an equation's own terms: the violation that passes, and the one aimed at.
  double passing() const { return is_single() ? 2 : 8; }
  double aim() const { return is_single() ? 0.125 : 2; }
};

// For squares, the gradient is M'misfit + q, where `misfit` need only be within rounding of M x -
// b, row by row. It is refined along with x, and the gradient is compared with |M|'|misfit|. That
// is much less than |M|'|M||x|, which would let one heavy row excuse an error in all the others.
class Point {
 public:
  explicit Point(const Task& task);

  // Bring all below up to date with x. The present misfit is kept where it is within rounding, if
  // `refined`. False if anything is not finite.
  bool evaluate(bool refined);

  // Add M step to the misfit.
  void refine(const Values& step);

  // Whether x is so large that its terms would hide an error as large as the data.
  bool hides_error() const;

  // The violation that passes the default test.
  double tolerance(Index j) const { return task_.passing() * task_.unit * terms[j]; }

  Values x;
  Values gradient;
  Values multipliers;
  Values reduced;  // the gradient, plus c times the multiplier
  Values terms;    // the sum of the sizes of the terms of each entry's condition
  Values scale;    // as in Subproblem
  Values excess;   // by how much each violation fails the test, in common units
  Values misfit;
  Values row_terms;  // |M||x| + |b|

  double value = 0;
  double value_terms = 0;
  double residual = 0;
  double worst = 0;     // the largest violation, in roundings of its terms
  double distance = 0;  // the largest violation that does not pass, in common units

 private:
  bool evaluate_squares(bool refined);
  void choose_scale();
  void judge();
  void measure();

  const Task& task_;
  Values image_;
  Values sizes_;
  Values allowance_;
};

}  // namespace jaxcd::large
