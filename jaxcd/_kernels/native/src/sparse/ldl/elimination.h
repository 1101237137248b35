// The order in which unknowns are eliminated, and what both kinds of factor share.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "sparse/ldl/ldl.h"

namespace jaxcd::sparse {

// All but `order` is indexed by the turn at which an unknown is eliminated.
struct Elimination {
  Integers order;       // the unknown of each turn
  Integers turn;        // its inverse
  Integers parent;      // the first row below the diagonal in a column of L, or -1
  Integers count;       // the entries of that column, with the diagonal
  Reals sign;           // that the pivot should have
  double entries = 0;   // sum of count
  double products = 0;  // sum of count^2 / 2
};

// Approximate minimum degree, with dense rows last.
Integers fill_reducing_order(const Pattern& pattern);

// Throws a Refusal if that many numbers of `bytes` each do not fit.
void require_memory(double entries, double bytes);

std::unique_ptr<Ldl> make_simplicial(const Pattern& pattern, Elimination plan);

// Every subtree must take consecutive turns.
std::unique_ptr<Ldl> make_supernodal(const Pattern& pattern, Elimination plan, Threads& threads);

struct Pivot {
  double value = 0;
  double inverse = 0;
};

// `terms` is the sum of the sizes of what was added up to give `value`. A pivot of the wrong sign
// stands if rounding cannot explain it: the matrix is then not quasi-definite. An unknown that is
// taken out gets zeros, which empty its column of L.
inline Pivot choose_pivot(double value, double terms, double sign) {
  constexpr double kNoise = 4 * std::numeric_limits<double>::epsilon();
  constexpr double kTiny = 1e-150;
  const double noise = kNoise * terms + kTiny;
  if (sign * value > noise) return {value, 1 / value};
  if (!(terms < std::numeric_limits<double>::infinity())) return {};
  if (std::abs(value) < 1e4 * noise) value = sign * std::max(std::abs(value), noise);
  return {value, 1 / value};
}

}  // namespace jaxcd::sparse
