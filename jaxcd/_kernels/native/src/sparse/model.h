// Any problem, as one symmetric matrix and one piecewise linear cost for each entry and each row.
//
// An item is an entry or a row, entries first. It has a value and a multiplier. With
//
//   K = [ P  C'        ]      v = [ x ]
//       [ C  -softness ]          [ y ]
//
// entry j has the value v_j and the multiplier -(K v + q)_j, and row i has the value (K v)_i and
// the multiplier v_i. At a minimiser each multiplier is a slope of its item's cost at its value. A
// term w (a'x - b)^2 / 2 of the objective is the row a'x = b with softness 1 / w, so A'A is never
// formed.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "sparse/ldl/ldl.h"

namespace jaxcd::sparse {

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kNoLimit = 1e18;  // larger limits usually stand for infinity

struct Interval {
  double lo, hi;

  bool is_point() const { return lo == hi; }
  double clip(double value) const { return std::min(std::max(value, lo), hi); }
  double distance(double value) const { return std::max(std::max(lo - value, value - hi), 0.0); }
};

// The pieces of an item's cost, from left to right. On each, one of value and multiplier is known.
enum class Piece : std::int8_t { kLower, kBelow, kKink, kAbove, kUpper, kFixed };

// Infinite outside [lower, upper], with the slope `below` up to the kink and `above` after it.
// Without a kink strictly inside, `kink` is `upper` and the slopes are equal.
struct Cost {
  double lower = -kInfinity;
  double kink = kInfinity;
  double upper = kInfinity;
  double below = 0;
  double above = 0;

  static Cost within(double lower, double upper, double slope = 0) {
    return {lower, upper, upper, slope, slope};
  }
  static Cost kinked(double lower, double kink, double upper, double below, double above) {
    if (kink >= upper || below == above) return within(lower, upper, below);
    if (kink <= lower) return within(lower, upper, above);
    return {lower, kink, upper, below, above};
  }

  bool is_fixed() const { return lower == upper; }
  bool has_kink() const { return below < above; }

  Interval values(Piece piece) const {
    if (piece == Piece::kBelow) return {lower, kink};
    if (piece == Piece::kAbove) return {kink, upper};
    const double point = piece == Piece::kLower ? lower : piece == Piece::kKink ? kink : upper;
    return {point, point};
  }
  Interval multipliers(Piece piece) const {
    return {piece == Piece::kLower || piece == Piece::kFixed ? -kInfinity
            : piece <= Piece::kKink                          ? below
                                                             : above,
            piece >= Piece::kUpper   ? kInfinity
            : piece <= Piece::kBelow ? below
                                     : above};
  }

  // A value within `margin` of a limit or of the kink counts as on it.
  Piece piece_of_value(double value, double margin = 0) const {
    if (is_fixed()) return Piece::kFixed;
    if (value <= lower + margin) return Piece::kLower;
    if (value >= upper - margin) return Piece::kUpper;
    if (value < kink - margin) return Piece::kBelow;
    return value <= kink + margin ? Piece::kKink : Piece::kAbove;
  }

  // The values at which `multiplier` is a slope.
  Interval values_with(double multiplier) const {
    return {multiplier <= below   ? lower
            : multiplier <= above ? kink
                                  : upper,
            multiplier < below   ? lower
            : multiplier < above ? kink
                                 : upper};
  }
};

struct Model {
  Index entries = 0;
  Index first_square = 0;  // the items from here on are terms of the objective
  Pattern pattern;         // of K off its diagonal
  Reals values;
  Reals diagonal;
  Reals q;  // 0 for rows
  std::vector<Cost> costs;
  Reals scale;                // v in the caller's units is scale * v; powers of two
  double epsilon = kEpsilon;  // of the caller's data

  Index size() const { return static_cast<Index>(diagonal.size()); }
  bool is_single() const { return epsilon > kEpsilon; }

  // Size the arrays, with zeros and without costs.
  void reset(Index entry_count, Index item_count);

  // `for_each(visit)` calls visit(i, j, value) once for each pair of places off the diagonal.
  template <class ForEach>
  void set_matrix(ForEach for_each);

  // Where piece `piece` of item k lets v_k lie, and where (K v + q)_k.
  Interval own_range(Index k, Piece piece) const {
    return k < entries ? costs[k].values(piece) : costs[k].multipliers(piece);
  }
  Interval image_range(Index k, Piece piece) const {
    if (k >= entries) return costs[k].values(piece);
    const Interval multipliers = costs[k].multipliers(piece);
    return {-multipliers.hi, -multipliers.lo};
  }

  // The rounding that equation k may keep, relative to its terms. Long sums keep more.
  double allowance(Index k) const {
    const Index length = pattern.starts[k + 1] - pattern.starts[k];
    return epsilon *
           (is_single() ? 4 : 7 + 0.25 * static_cast<double>(std::min<Index>(length, 160)));
  }

  struct Sum {
    double value, terms;
  };
  // (K v)_k and (|K||v|)_k.
  Sum row_times(Index k, const double* v) const;
  void multiply(const Reals& v, Reals& product) const;
  void multiply(const Reals& v, Reals& product, Reals& terms) const;
};

// An equation whose terms should all be 0 may keep this much of the largest terms of the system.
inline constexpr double kFloor = 16 * kEpsilon * kEpsilon;

// Terms below this share of the largest of their kind may be nothing but noise.
inline constexpr double kNoise = 1e-13;

// The largest terms among the equations of entries (kind 0), those of rows (kind 1), and the data.
struct Scales {
  double of_kind[2] = {};
  double given = 0;

  double overall() const { return std::max(of_kind[0], of_kind[1]); }

  // Multipliers that have run away must not excuse a row, nor such entries a gradient.
  double floor(int kind) const {
    return kFloor * std::max({of_kind[kind], given, std::min(of_kind[1 - kind], 1e3 * given)}) +
           std::numeric_limits<double>::min();
  }
};

// Throws a Refusal if 32 bits cannot number that many places.
void require_numbering(Index places);

template <class ForEach>
void Model::set_matrix(ForEach for_each) {
  Integers& starts = pattern.starts;
  starts.assign(size() + 2, 0);
  Index places = 0;
  for_each([&](Index i, Index j, double) {
    ++starts[i + 2];
    ++starts[j + 2];
    places += 2;
  });
  require_numbering(places + size());
  for (Index k = 0; k < size(); ++k) starts[k + 2] += starts[k + 1];
  pattern.index.resize(places);
  values.resize(places);
  const auto put = [&](Index i, Index j, double value) {
    const Index p = starts[j + 1]++;
    pattern.index[p] = static_cast<std::int32_t>(i);
    values[p] = value;
  };
  for_each([&](Index i, Index j, double value) {
    put(i, j, value);
    put(j, i, value);
  });
  starts.pop_back();
}

// Rescale, exactly, so that C has entries near 1, and x and y are likely of one size.
void equilibrate(Model& model);

// log2 |value| to within 0.09.
inline double rough_log(double value) {
  std::int64_t bits = 0;
  value = std::abs(value);
  std::memcpy(&bits, &value, sizeof(bits));
  return static_cast<double>(bits) * 0x1p-52 - 1023;
}

inline double largest(const Reals& v, Index begin, Index end) {
  double most = 0;
#pragma omp simd reduction(max : most)
  for (Index k = begin; k < end; ++k) most = most > std::abs(v[k]) ? most : std::abs(v[k]);
  return most;
}

inline double largest(const Reals& v) { return largest(v, 0, static_cast<Index>(v.size())); }

// The lower of the two middle values. Reorders `values`, which must not be empty.
inline double median(Reals& values) {
  const auto middle = values.begin() + static_cast<Index>(values.size() - 1) / 2;
  std::nth_element(values.begin(), middle, values.end());
  return *middle;
}

inline bool all_finite(const Reals& v) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::size_t k = 0; k < v.size(); ++k) sum += 0 * v[k];
  return sum == 0;
}

}  // namespace jaxcd::sparse
