// Boxes, kinks and sections, entry by entry and in double precision.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

#include "core/problem.h"

namespace jaxcd::large {

using Values = std::vector<double>;
using Indices = std::vector<std::int32_t>;
using Flags = std::vector<std::uint8_t>;

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kRounding = std::numeric_limits<double>::epsilon();

template <class Item>
Index length(const std::vector<Item>& items) {
  return static_cast<Index>(items.size());
}

// Unlike std::max, which returns a reference, this never keeps a loop from using vectors.
inline double larger(double a, double b) { return a < b ? b : a; }

inline double clip(double x, double lower, double upper) {
  const double raised = larger(x, lower);
  return upper < raised ? upper : raised;
}

// An interval on which an entry's kink adds a constant slope.
struct Piece {
  double lower;
  double upper;
  double slope;
};

// lower <= x <= upper, at a cost of weight |x - kink|, with one equation c'x = limit for each
// section. An entry is in at most one section, and then has no weight and a coefficient that is not
// 0. Below, `r` is a reduced gradient: that of f, plus c times the section's multiplier.
struct Region {
  Values lower;
  Values upper;
  Values weight;
  Values kink;
  Indices section;  // -1 for an entry in none
  Values coefficient;
  Indices starts{0};  // section s is members[starts[s]] to members[starts[s + 1]]
  Indices members;
  Values limit;

  Index size() const { return length(lower); }
  Index sections() const { return length(limit); }

  // Make `size` entries without bounds, kinks or sections.
  void reset(Index size);

  // Sections are built one at a time: add its entries, then close it.
  void add_member(Index j, double c);
  void close_section(double value);

  // These three have no branches, so that loops over them use vectors.
  bool is_free(Index j, double x) const {
    const auto bit = [](bool holds) { return static_cast<unsigned>(holds); };
    const unsigned inside = bit(lower[j] < x) & bit(x < upper[j]);
    return (inside & (bit(x != kink[j]) | bit(weight[j] == 0))) != 0;
  }

  // The slope of the whole objective as entry j rises, and as it falls.
  double rising(Index j, double x, double r) const {
    const double slope = r + weight[j] * (x >= kink[j] ? 1.0 : -1.0);
    return slope + (x < upper[j] ? 0.0 : kInfinity);
  }
  double falling(Index j, double x, double r) const {
    const double slope = weight[j] * (x <= kink[j] ? 1.0 : -1.0) - r;
    return slope + (x > lower[j] ? 0.0 : kInfinity);
  }

  // What the bound or kink cannot take of r. It is negative if they could take more.
  double violation(Index j, double x, double r) const {
    return larger(-rising(j, x, r), -falling(j, x, r));
  }

  // The piece that entry j is in, or enters by rising or falling.
  Piece piece(Index j, double x, bool rises) const {
    if (weight[j] == 0) return {lower[j], upper[j], 0};
    if (x > kink[j] || (x == kink[j] && rises)) {
      return {std::max(lower[j], kink[j]), upper[j], weight[j]};
    }
    return {lower[j], std::min(upper[j], kink[j]), -weight[j]};
  }

  // The minimiser in y of (y - target)^2 / 2 + step weight |y - kink|, within the bounds.
  double prox(Index j, double target, double step) const {
    const double reach = step * weight[j];
    return clip(clip(kink[j], target - reach, target + reach), lower[j], upper[j]);
  }

  // The multiplier of section s. It fits the free entries, weighted by 1 / scale^2, and is then
  // moved so that no violation exceeds its `allowance`, if that is possible. Entries flagged in
  // `face`, unless it is null, count as free.
  double multiplier(Index s, const double* x, const double* gradient, const double* scale,
                    const double* allowance, const std::uint8_t* face) const;

  // How far c'x is below the limit, and the sum of the sizes of the equation's terms.
  struct Shortfall {
    double amount;
    double terms;
  };
  Shortfall shortfall(Index s, const double* x) const;

  // Move x until section s holds to `accuracy` times its terms, by its free entries if they can.
  // False if no point within the bounds does.
  bool restore(Index s, double accuracy, double* x) const;
};

}  // namespace jaxcd::large
