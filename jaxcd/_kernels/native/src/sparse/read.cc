#include "sparse/read.h"

namespace jaxcd::sparse {
namespace {

// The zeros of a dense matrix are left out. Those that a sparse one stores stay, so that its
// pattern does not depend on its values.
template <class T, class Visit>
void for_each_entry(const Matrix<T>& matrix, Visit visit) {
  if (matrix.layout == Layout::kSparse) {
    for (Index j = 0; j < matrix.columns; ++j) {
      for (Index p = matrix.starts[j]; p < matrix.starts[j + 1]; ++p) {
        visit(matrix.index[p], j, matrix.values[p]);
      }
    }
  } else if (matrix.layout == Layout::kDense) {
    for (Index i = 0; i < matrix.rows; ++i) {
      const T* row = matrix.values + i * matrix.columns;
      for (Index j = 0; j < matrix.columns; ++j) {
        if (row[j] != 0) visit(i, j, row[j]);
      }
    }
  } else {
    for (Index j = 0; j < matrix.rows; ++j) visit(j, j, matrix.values[j]);
  }
}

// The lower triangle of the symmetric part.
template <class T, class Visit>
void for_each_of_hessian(const Matrix<T>& matrix, Visit visit) {
  if (matrix.layout != Layout::kDense) {
    for_each_entry(matrix, [&](Index i, Index j, double value) {
      if (i >= j) visit(i, j, value);
    });
    return;
  }
  const Index n = matrix.rows;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) {
      const double value = 0.5 * matrix.values[i * n + j] + 0.5 * matrix.values[j * n + i];
      if (value != 0) visit(i, j, value);
    }
  }
}

template <class T>
bool is_finite(const T* values, Index count) {
  return !values || std::all_of(values, values + count, [](T v) { return std::isfinite(v); });
}

template <class T>
bool is_number(const T* values, Index count) {
  return std::none_of(values, values + count, [](T v) { return std::isnan(v); });
}

template <class T>
bool is_nonnegative(const T* values, Index count) {
  return !values || std::all_of(values, values + count, [](T v) { return v >= 0; });
}

template <class T>
bool is_empty(const T* lower, const T* upper, Index count) {
  for (Index k = 0; k < count; ++k) {
    if (lower[k] > upper[k] || lower[k] == kInfinity || upper[k] == -kInfinity) return true;
  }
  return false;
}

double row_size(const Model& model, Index i) {
  return largest(model.values, model.pattern.starts[i], model.pattern.starts[i + 1]);
}

// The middle size of the rows and their limits.
double typical_row_size(const Model& model) {
  Reals sizes;
  for (Index i = model.entries; i < model.first_square; ++i) {
    const double size = row_size(model, i);
    const double limit = std::min(std::abs(model.costs[i].lower), std::abs(model.costs[i].kink));
    if (size > 0) sizes.push_back(limit < kInfinity ? std::max(size, limit) : size);
  }
  return sizes.empty() ? 1 : median(sizes);
}

// A row of zeros has no terms of its own, so its limits are judged beside the other rows. One that
// holds is dropped. False if one does not.
bool settle_zero_rows(Model& model) {
  double rounding = -1;
  for (Index i = model.entries; i < model.first_square; ++i) {
    const auto first = model.values.begin() + model.pattern.starts[i];
    const auto last = model.values.begin() + model.pattern.starts[i + 1];
    if (std::any_of(first, last, [](double value) { return value != 0; })) continue;
    Cost& cost = model.costs[i];
    const double violation = Interval{cost.lower, cost.upper}.distance(0);
    if (violation > 0 && rounding < 0) rounding = 8 * model.epsilon * typical_row_size(model);
    if (violation > 0 && violation > rounding) return false;
    cost = Cost::within(-kInfinity, kInfinity, cost.kink < 0 ? cost.above : cost.below);
  }
  return true;
}

}  // namespace

template <class T>
bool read_matrix(const Objective<T>& objective, const Domain<T>& domain, Model& model) {
  const Index n = domain.size;
  const Index squares = objective.squares ? objective.matrix.rows : 0;
  model.reset(n, n + domain.rows + squares);
  model.first_square = n + domain.rows;
  model.epsilon = std::numeric_limits<T>::epsilon();
  const auto weight = [&](Index i) { return objective.weights ? objective.weights[i] : T{1}; };
  model.set_matrix([&](auto visit) {
    if (objective.squares) {
      for_each_entry(objective.matrix, [&](Index i, Index j, double value) {
        visit(model.first_square + i, j, weight(i) == 0 ? 0 * value : value);
      });
    } else {
      for_each_of_hessian(objective.matrix, [&](Index i, Index j, double value) {
        if (i == j) model.diagonal[j] = value;
        if (i != j) visit(i, j, value);
      });
    }
    for (const Group<T>& group : domain.groups) {
      for (Index block = 0; block < (group.is_box() ? 0 : group.count); ++block) {
        const Index row = n + group.first_row + block * group.height;
        const Index entry = group.first_entry + block * group.width;
        for_each_entry(group.block(block),
                       [&](Index i, Index j, double value) { visit(row + i, entry + j, value); });
      }
    }
  });
  if (objective.squares) {
    if (objective.ridge) std::copy_n(objective.ridge, n, model.diagonal.begin());
    for (Index i = 0; i < squares; ++i) {
      model.diagonal[model.first_square + i] = weight(i) == 0 ? -1 : -1.0 / weight(i);
    }
    if (!is_finite(objective.weights, squares)) return false;
  }
  return all_finite(model.values) && all_finite(model.diagonal);
}

template <class T>
std::optional<Status> read_problem(const Problem<T>& problem, Model& model) {
  const Objective<T>& objective = problem.objective;
  const Domain<T>& domain = problem.domain;
  const Index n = domain.size;
  const Index m = domain.rows;
  const Index squares = objective.squares ? objective.matrix.rows : 0;
  const bool sound =
      read_matrix(objective, domain, model) && is_finite(objective.q, n) &&
      is_finite(objective.b, squares) && is_finite(problem.start, n) &&
      is_number(domain.lower, n) && is_number(domain.upper, n) && is_number(domain.lo, m) &&
      is_number(domain.hi, m) && is_finite(domain.weight, n) && is_nonnegative(domain.weight, n) &&
      is_finite(domain.kink, n) && is_nonnegative(domain.price, m) && !std::isnan(problem.tol);
  if (!sound) return Status::kNonfinite;
  if (is_empty(domain.lower, domain.upper, n) || is_empty(domain.lo, domain.hi, m)) {
    return Status::kInfeasible;
  }
  if (objective.q) std::copy_n(objective.q, n, model.q.begin());
  for (Index j = 0; j < n; ++j) {
    const double weight = domain.weight ? domain.weight[j] : 0;
    const double kink = domain.kink ? domain.kink[j] : 0;
    model.costs[j] = Cost::kinked(domain.lower[j], kink, domain.upper[j], 0 - weight, weight);
  }
  for (Index i = 0; i < m; ++i) {
    const bool priced = domain.price && domain.price[i] < kInfinity;
    model.costs[n + i] =
        priced ? Cost::kinked(domain.lo[i], domain.hi[i], kInfinity, 0, domain.price[i])
               : Cost::within(domain.lo[i], domain.hi[i]);
  }
  for (Index i = 0; i < squares; ++i) {
    const bool counts = objective.b && (!objective.weights || objective.weights[i] != 0);
    const double b = counts ? objective.b[i] : 0;
    model.costs[model.first_square + i] = Cost::within(b, b);
  }
  if (!settle_zero_rows(model)) return Status::kInfeasible;
  return std::nullopt;
}

template bool read_matrix(const Objective<float>&, const Domain<float>&, Model&);
template bool read_matrix(const Objective<double>&, const Domain<double>&, Model&);
template std::optional<Status> read_problem(const Problem<float>&, Model&);
template std::optional<Status> read_problem(const Problem<double>&, Model&);

}  // namespace jaxcd::sparse
