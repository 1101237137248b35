// Reads the caller's arrays into a Task, and checks their values.
#pragma once

#include "large/point.h"

namespace jaxcd::large {

// `count` numbers in double precision, or zeros for a null array.
template <class T>
Values widened(const T* from, Index count) {
  return from == nullptr ? Values(count) : Values(from, from + count);
}

inline bool is_finite(const Values& values) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < length(values); ++i) sum += 0 * values[i];
  return sum == 0;
}

template <class T>
bool has_negative_weight(const Objective<T>& objective) {
  const T* weights = objective.weights;
  return weights != nullptr &&
         std::any_of(weights, weights + objective.matrix.rows, [](T w) { return w < 0; });
}

// The model of an objective, with this ridge in place of its own.
template <class T>
std::unique_ptr<Model> make_model(const Objective<T>& objective, Values ridge, Threads& threads) {
  const Matrix<T>& matrix = objective.matrix;
  const bool dense = matrix.layout == Layout::kDense;
  if (!objective.squares) {
    return dense ? make_dense_symmetric(matrix, std::move(ridge), threads)
                 : make_sparse_symmetric(matrix, std::move(ridge), threads);
  }
  const auto make_squares = [&](double sign, Values own_ridge) {
    Values roots(matrix.rows, 1);
    for (Index i = 0; objective.weights != nullptr && i < matrix.rows; ++i) {
      roots[i] = std::sqrt(std::max(sign * objective.weights[i], 0.0));
    }
    return dense ? make_dense_squares(matrix, std::move(roots), std::move(own_ridge), threads)
                 : make_sparse_squares(matrix, std::move(roots), std::move(own_ridge), threads);
  };
  if (!has_negative_weight(objective)) return make_squares(1, std::move(ridge));
  const Values none(ridge.size());
  return make_difference(make_squares(1, none), make_squares(-1, none), std::move(ridge));
}

// Call visit(row, first entry, width, coefficients) for each section, in the order of the rows.
template <class T, class Visit>
void for_sections(const Domain<T>& domain, const Visit& visit) {
  for (const Group<T>& group : domain.groups) {
    for (Index i = 0; group.is_section() && i < group.count; ++i) {
      visit(group.first_row + i, group.first_entry + i * group.width, group.width,
            group.block(i).values);
    }
  }
}

// kNonfinite or kInfeasible if the limits alone show that, and otherwise kConverged.
template <class T>
Status read_region(const Domain<T>& domain, Region& region) {
  region.reset(domain.size);
  std::copy_n(domain.lower, domain.size, region.lower.begin());
  std::copy_n(domain.upper, domain.size, region.upper.begin());
  if (domain.weight != nullptr) std::copy_n(domain.weight, domain.size, region.weight.begin());
  if (domain.kink != nullptr) std::copy_n(domain.kink, domain.size, region.kink.begin());
  bool finite = is_finite(region.weight) && is_finite(region.kink);
  bool empty = false;
  const auto check = [&](double lower, double upper) {
    finite = finite && !std::isnan(lower) && !std::isnan(upper);
    empty = empty || lower > upper || lower == kInfinity || upper == -kInfinity;
  };
  for (Index j = 0; j < domain.size; ++j) {
    check(region.lower[j], region.upper[j]);
    finite = finite && region.weight[j] >= 0;
  }
  for_sections(domain, [&](Index row, Index first, Index width, const T* c) {
    for (Index k = 0; k < width; ++k) {
      if (c[k] != 0) region.add_member(first + k, c[k]);
    }
    check(domain.lo[row], domain.hi[row]);
    region.close_section(domain.hi[row]);
  });
  if (!finite || !is_finite(region.coefficient)) return Status::kNonfinite;
  return empty ? Status::kInfeasible : Status::kConverged;
}

}  // namespace jaxcd::large
