// From the caller's arrays to a Model, in the caller's units.
#pragma once

#include <optional>

#include "sparse/model.h"

namespace jaxcd::sparse {

// K alone. False if a coefficient is not finite.
template <class T>
bool read_matrix(const Objective<T>& objective, const Domain<T>& domain, Model& model);

// Everything. Gives a status if the data alone decide it.
template <class T>
std::optional<Status> read_problem(const Problem<T>& problem, Model& model);

}  // namespace jaxcd::sparse
