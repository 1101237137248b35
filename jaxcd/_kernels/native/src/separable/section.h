// Minimise sum(curvature x^2) / 2 + slope'x over lower <= x <= upper and normal'x = level.
//
// With a multiplier t for the equation, each entry minimises its own term for slope + t normal, and
// normal'x(t) falls, piecewise linearly, as t grows. Newton's method finds the root in a few passes
// and without sorting. Where it cannot (a flat piece, or entries without curvature), a search over
// the sorted breakpoints does.
//
// When the slopes dwarf x, t is too coarse a number to place it. The search is then repeated on
// slope + t normal, which has the same answer and is small where it matters.
#pragma once

#include <vector>

#include "core/array.h"

namespace jaxcd::separable {

class Section {
 public:
  // Make room. The caller then fills the arrays below, with zeros up to a whole vector.
  void resize(Index size);

  // `eps` is the precision of the data. They must be finite, but for the bounds, which must not
  // cross; no curvature may be negative. Gives kConverged, kInfeasible, kUnbounded or kStalled.
  Status minimise(double level, double eps);

  double *curvature = nullptr, *normal = nullptr, *lower = nullptr, *upper = nullptr;
  double* slope = nullptr;  // ends as slope + multiplier normal
  double* x = nullptr;      // begins as the start, which only settles ties between flat entries
  double multiplier = 0;

 private:
  struct Sums {
    double excess, terms, fall;  // normal'x - level; the size of its terms; minus its derivative
  };

  Sums evaluate(double t);
  bool newton(double eps);
  void shift(double t, bool flush);

  // In breakpoints.cc.
  Status search_breakpoints(double eps);
  Status list_breakpoints(double eps);
  double entry_at(Index j, double t, double tie) const;
  double sum_at(double t, double side) const;
  double locate() const;
  Sums place(double t);

  Index size_ = -1, width_ = 0;
  double level_ = 0;
  Array<double> storage_;
  double *inverse_ = nullptr,
         *turn_ = nullptr;  // of the curvature; the t at which a flat entry turns
  std::vector<double> breakpoints_;
};

}  // namespace jaxcd::separable
