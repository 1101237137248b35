// Dense matrices whose rows are whole aligned vectors, and the loops over them.
//
// Every width here is padded, and the padding holds zeros.
#pragma once

#include <cmath>
#include <limits>

#include "core/array.h"

namespace jaxcd::dense {

using Pack = Vector<double>;
inline constexpr Index kPack = kLanes<double>;
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kEps = std::numeric_limits<double>::epsilon();

// Factorisations and products work on this many rows at a time.
inline constexpr Index kPanel = 4;

class Table {
 public:
  // There are spare rows, so that a loop over whole panels or packs of rows may run past the last.
  void reshape(Index rows, Index columns) {
    width_ = padded(columns);
    room_ = (rows + kSpare) * width_;
    values_.reserve(room_);
  }
  void reshape_zeroed(Index rows, Index columns) {
    reshape(rows, columns);
    values_.assign(room_, 0);
  }

  Index width() const { return width_; }
  double* operator[](Index row) { return values_ + row * width_; }
  const double* operator[](Index row) const { return values_ + row * width_; }

 private:
  static constexpr Index kSpare = std::max(kPack, kPanel) - 1;
  Array<double> values_;
  Index width_ = 0;
  Index room_ = 0;
};

inline Pack lane_numbers() {
  Pack lanes{};
  for (int r = 0; r < kPack; ++r) lanes[r] = r;
  return lanes;
}

inline double dot(const double* a, const double* b, Index width) {
  Pack total{};
  for (Index j = 0; j < width; j += kPack) total += load(a + j) * load(b + j);
  return simd::sum(total);
}

// |a|'|b|
inline double absolute_dot(const double* a, const double* b, Index width) {
  Pack total{};
  for (Index j = 0; j < width; j += kPack) total += simd::abs(load(a + j) * load(b + j));
  return simd::sum(total);
}

// The sum of (a b)^2.
inline double squared_norm(const double* a, const double* b, Index width) {
  Pack total{};
  for (Index j = 0; j < width; j += kPack) {
    const Pack product = load(a + j) * load(b + j);
    total += product * product;
  }
  return simd::sum(total);
}

// The largest |a b|.
inline double max_norm(const double* a, const double* b, Index width) {
  Pack top{};
  for (Index j = 0; j < width; j += kPack) {
    top = simd::max(top, simd::abs(load(a + j) * load(b + j)));
  }
  return simd::largest(top);
}

inline bool all_finite(const double* a, Index width) {
  Pack total{};
  for (Index j = 0; j < width; j += kPack) total += load(a + j) * 0.0;
  return simd::sum(total) == 0;
}

// to += factor from
inline void add_multiple(double factor, const double* from, double* to, Index width) {
  for (Index j = 0; j < width; j += kPack) store(to + j, load(to + j) + factor * load(from + j));
}

// to = factor from
inline void set_multiple(double factor, const double* from, double* to, Index width) {
  for (Index j = 0; j < width; j += kPack) store(to + j, factor * load(from + j));
}

inline void copy(const double* from, double* to, Index width) { std::copy_n(from, width, to); }
inline void clear(double* to, Index width) { std::fill_n(to, width, 0.0); }

// Append the numbers below `count` where `test`, which gives a mask for a pack of them, holds.
template <class Test>
void list_where(Index count, List& list, Test test) {
  for (Index i = 0; i < count; i += kPack) {
    const unsigned inside = (1U << std::min(kPack, count - i)) - 1;
    list.push_bits(simd::bits(test(i)) & inside, i);
  }
}

// out = M x for the first `rows` rows, and 0 in the padding. The second form adds terms = |M||x|.
void multiply(const Table& matrix, Index rows, const double* x, double* out);
void multiply(const Table& matrix, Index rows, const double* x, double* out, double* terms);

// out += the sum of factors[i] M[i], for `first` <= i < `last`.
void add_rows(const Table& matrix, Index first, Index last, const double* factors, double* out);

// The same over the listed rows. Also terms += the sum of sizes[i] |M[i]|, for sizes of either
// sign.
void add_rows(const Table& matrix, const List& rows, const double* factors, const double* sizes,
              double* out, double* terms);

// M[i] -= factors[i] v, for `first` <= i < `last`.
void subtract_outer(Table& matrix, Index first, Index last, const double* factors, const double* v);

// With c = factors + k stride: out[row + r] -= the sum of c[r] M[k] over `first` <= k < `last`, for
// each r of a panel, in the columns from `begin` to `end`.
struct PanelProduct {
  const double* factors;
  Index stride;
  Index first, last;
  Index begin, end;
};
void subtract_product(const Table& matrix, const PanelProduct& product, Table& out, Index row);

// Copy the upper triangle of a square table to the lower.
void mirror(Table& matrix);

}  // namespace jaxcd::dense
