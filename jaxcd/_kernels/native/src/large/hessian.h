// The Hessian on a working set: all that the sweeps and the solves on a face know of the matrix.
#pragma once

#include "large/region.h"

namespace jaxcd::large {

// Work is counted in numbers read by a vector loop from the cache. These convert other work to it.
inline constexpr double kIndexedCost = 6;    // a stored entry of a sparse matrix
inline constexpr double kBlockedCost = 0.1;  // a product within a blocked matrix product
inline constexpr double kEntryCost = 40;     // the scalar work on one entry, in one iteration

// The cost of reading one of `count` columns in turn. It is higher if they do not fit in the cache.
inline double streamed(double length, double count) {
  return length * clip(length * count / 1e6, 1, 2);
}

struct Costs {
  double column = 0;         // to read one entry's column
  double pair = 0;           // for each number that `fill` computes
  Index rank = 0;            // a bound on the rank
  bool is_implicit = false;  // whether a slope costs half a column, as a move does

  // The work of a product with a vector of `size` entries, of which `moving` are not 0.
  double product(Index size, Index moving) const {
    return column * static_cast<double>(is_implicit ? (size + moving) / 2 : moving);
  }
};

// What conjugate gradients will do with a product H p. If nothing stops the step, they go on to
//
//   residual += (fall / p'H p) H p,   p = memory p - inverse residual.
struct Turn {
  const double* residual = nullptr;
  const double* inverse = nullptr;  // of the preconditioner, and 0 off the face
  double fall = 0;
  bool follows = false;  // whether p came that way from the last product, with this `memory`
  double memory = 0;
};

// A symmetric matrix by compressed columns.
struct SparseView {
  const double* values = nullptr;
  const std::int32_t* index = nullptr;
  const std::int32_t* starts = nullptr;
};

// Entries are numbered by their place in the working set.
class Hessian {
 public:
  Hessian() = default;
  Hessian(const Hessian&) = delete;
  Hessian& operator=(const Hessian&) = delete;
  Hessian(Hessian&&) = delete;
  Hessian& operator=(Hessian&&) = delete;
  virtual ~Hessian() = default;

  virtual Costs costs() const = 0;

  // out = H p. Returns p'H p.
  virtual double multiply(const double* p, double* out) = 0;
  virtual double multiply_in_turn(const double* p, double* out, const Turn& /*turn*/) {
    return multiply(p, out);
  }

  // rows[a][b] = H(entries[a], entries[b]) for a >= first and b <= a.
  virtual void fill(const Indices& entries, Index first, double* const* rows) = 0;

  // H(i, j), where i and j differ.
  virtual double entry(Index i, Index j) const = 0;

  // A sweep reads the gradient through `slope`, and reports each change of an entry to `move`. The
  // array `gradient` may lag behind until `settle`.
  virtual double slope(Index j, const double* gradient) const = 0;
  virtual void move(Index j, double change, double* gradient) = 0;
  virtual void settle(double* gradient) = 0;

  // The stored entries, if this is a sparse matrix on all entries. Its diagonal may be incomplete.
  virtual const SparseView* sparse() const { return nullptr; }
};

}  // namespace jaxcd::large
