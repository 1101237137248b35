// A problem as dense arrays of doubles.
#pragma once

#include "dense/table.h"

namespace jaxcd::dense {

// The cost of one entry, or of the value of one row: infinite outside [lower, upper], with the
// slope `left` below `kink` and `right` above it. Bounds, L1 weights, limits and prices are all of
// this form. Without a kink strictly between the limits, `kink` is infinite and the slopes are
// equal.
struct Pieces {
  double lower, upper, kink, left, right;

  static Pieces of(double lower, double upper, double kink, double left, double right) {
    if (kink <= lower) return {lower, upper, kInfinity, right, right};
    if (kink >= upper || left == right) return {lower, upper, kInfinity, left, left};
    return {lower, upper, kink, left, right};
  }

  double slope_below(double v) const { return v <= lower ? -kInfinity : v <= kink ? left : right; }
  double slope_above(double v) const { return v >= upper ? kInfinity : v < kink ? left : right; }
  bool breaks_at(double v) const { return v == lower || v == upper || v == kink; }
};

// The pieces of all constraints, with an array for each field.
struct AllPieces {
  double *lower, *upper, *kink, *left, *right;

  Pieces operator[](Index i) const { return {lower[i], upper[i], kink[i], left[i], right[i]}; }
};

// Entries and rows are both called constraints, and share one numbering: entry j is constraint j,
// and row i is constraint `width + i`. The numbers between are padding, without limits or cost.
struct Model {
  Index size = 0, width = 0, height = 0, count = 0;  // entries, padded; rows; constraints, padded
  double eps = 0;                                    // of the data

  // f(x) = x'Hx / 2 + linear'x + a constant. `version` changes whenever H or C does, and
  // `hessian_version` whenever H does.
  Table hessian;
  Array<double> linear;
  Index version = 0, hessian_version = 0;

  // With `squares`, f is also sum(weights (A x - b)^2) / 2 + q'x + sum(ridge x^2) / 2.
  bool squares = false;
  bool negative_weights = false;
  Index samples = 0;
  Table design;
  Array<double> b, weights, q, ridge;

  Table rows;
  AllPieces pieces{};
  Array<double> piece_storage;
  bool has_kinks = false;
  bool only_equations = true;  // among the rows
  bool has_bounds = false;

  // Of a system on a face, or null: an addition to H's diagonal, and each row's give under its
  // dual.
  const double* shift = nullptr;
  const double* softness = nullptr;

  // See equilibrate(). A constraint's value over its `length` is a distance that no change of units
  // alters, and so is its multiplier times its length. An entry's length is 1 / unit.
  Array<double> unit, length, inverse_length;

  const double* row(Index constraint) const { return rows[constraint - width]; }
  Index end() const { return width + height; }
  // Whether solving through A is possible, and so more accurate than through H.
  bool has_root() const { return squares && !negative_weights; }
};

// On entry unit[j] is the root of the Hessian's diagonal. Columns where that is 0 get a unit from
// the rows they are in. Then length[i] is the norm of row i over the units, or 0 for a zero row.
void equilibrate(const Table& rows, Index height, Index size, double* unit, double* inverse_unit,
                 double* length);

}  // namespace jaxcd::dense
