// Compressed columns in double precision, and the loops over one column.
#pragma once

#include <numeric>
#include <type_traits>

#include "large/hessian.h"

namespace jaxcd::large {

// It views the caller's arrays where they will do, and holds copies otherwise.
class SparseColumns {
 public:
  // `size` columns, of which those beyond the matrix are empty. Row i is multiplied by roots[i],
  // unless there are no roots.
  template <class T>
  SparseColumns(const Matrix<T>& matrix, Index size, const Values& roots)
      : view_{nullptr, matrix.index, matrix.starts}, size_(size) {
    if (matrix.layout == Layout::kDiagonal) {
      index_.resize(matrix.rows + 1);
      std::iota(index_.begin(), index_.end(), 0);
      view_.starts = view_.index = index_.data();
    }
    if (size > matrix.columns) {
      starts_.assign(view_.starts, view_.starts + matrix.columns + 1);
      starts_.resize(size + 1, starts_.back());
      view_.starts = starts_.data();
    }
    const bool plain = std::all_of(roots.begin(), roots.end(), [](double r) { return r == 1; });
    if constexpr (std::is_same_v<T, double>) view_.values = matrix.values;
    if (plain && std::is_same_v<T, double>) return;
    values_.assign(matrix.values, matrix.values + stored());
    for (Index k = 0; !plain && k < stored(); ++k) values_[k] *= roots[view_.index[k]];
    view_.values = values_.data();
  }

  const SparseView& view() const { return view_; }
  Index stored() const { return view_.starts[size_]; }
  Index count(Index j) const { return view_.starts[j + 1] - view_.starts[j]; }

  // Call visit(row, value) on each stored entry of column j.
  template <class Visit>
  void for_column(Index j, const Visit& visit) const {
    const double* values = view_.values;
    const std::int32_t* index = view_.index;
    const Index end = view_.starts[j + 1];
#pragma GCC unroll 2
    for (Index k = view_.starts[j]; k < end; ++k) visit(index[k], values[k]);
  }

  double dot(Index j, const double* v) const {
    const double* values = view_.values;
    const std::int32_t* index = view_.index;
    const Index end = view_.starts[j + 1];
    double even = 0;
    double odd = 0;
    Index k = view_.starts[j];
    for (; k + 1 < end; k += 2) {
      even += values[k] * v[index[k]];
      odd += values[k + 1] * v[index[k + 1]];
    }
    return even + odd + (k < end ? values[k] * v[index[k]] : 0);
  }

  void add_to(Index j, double factor, double* v) const {
    for_column(j, [=](Index i, double value) { v[i] += factor * value; });
  }

 private:
  SparseView view_;
  Index size_;
  Values values_;
  Indices index_;
  Indices starts_;
};

}  // namespace jaxcd::large
