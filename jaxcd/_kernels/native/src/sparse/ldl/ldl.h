// L D L' of a sparse quasi-definite matrix: positive definite in its first unknowns and negative
// definite in the rest. Such a matrix has a factor in every order, so the order is chosen for fill
// alone, once for a pattern. A positive definite matrix is the case with no second part.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "core/problem.h"
#include "core/threads.h"

namespace jaxcd::sparse {

using Reals = std::vector<double>;
using Integers = std::vector<std::int32_t>;

// The places of a symmetric matrix off its diagonal, by columns, with both triangles.
struct Pattern {
  Integers starts{0};
  Integers index;

  Index size() const { return static_cast<Index>(starts.size()) - 1; }
};

class Ldl {
 public:
  Ldl() = default;
  Ldl(const Ldl&) = delete;
  Ldl& operator=(const Ldl&) = delete;
  Ldl(Ldl&&) = delete;
  Ldl& operator=(Ldl&&) = delete;
  virtual ~Ldl() = default;

  // `values` follow the pattern. An infinite entry of `diagonal` takes its unknown out of the
  // system: solve() gives it 0. A pivot that is lost in rounding is replaced by one of the size of
  // that rounding, so a factor always exists, and the caller checks residuals.
  virtual void factor(const double* values, const double* diagonal) = 0;

  // Overwrite a finite right-hand side with the solution.
  virtual void solve(double* x) = 0;

  // The cost of factor(), counted in calls of solve(). It depends on the pattern alone.
  virtual double solves_per_factor() const = 0;
};

// The first `positives` unknowns have positive pivots. Throws a Refusal if the factor would take
// more than half of the machine's memory.
std::unique_ptr<Ldl> analyse(const Pattern& pattern, Index positives, Threads& threads);

}  // namespace jaxcd::sparse
