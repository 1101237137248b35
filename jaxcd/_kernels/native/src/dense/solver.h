// Any problem of up to a few thousand entries, as dense arrays. engine.h tells how.
#pragma once

#include <algorithm>

#include "core/solver.h"

namespace jaxcd::dense {

// Whether least squares should come here because `sharers` members of a batch have one dense A, and
// so pay for A'A only once. Each then costs about one small factorisation, where a method that
// works on A alone makes dozens of passes over it.
template <class T>
bool suits_shared(const Objective<T>& objective, const Domain<T>& domain, Index sharers) {
  constexpr double kPasses = 40, kFactorisation = 1.0 / 24, kGram = 1.0 / 8;
  const Matrix<T>& matrix = objective.matrix;
  const auto is_sparse = [](const Group<T>& group) { return group.is_sparse(); };
  if (!objective.squares || matrix.layout != Layout::kDense || matrix.rows < matrix.columns ||
      std::any_of(domain.groups.begin(), domain.groups.end(), is_sparse)) {
    return false;
  }
  const auto order = static_cast<double>(domain.size + domain.rows);
  const auto stored = static_cast<double>(matrix.stored());
  return sharers > 1 && kGram * stored * order / sharers + kFactorisation * order * order * order <
                            kPasses * stored;
}

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::dense
