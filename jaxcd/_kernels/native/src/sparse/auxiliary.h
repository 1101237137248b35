// Questions about a model that has not been solved. Each is answered by a search on another model,
// one that always has a minimiser.
#pragma once

#include "sparse/model.h"

namespace jaxcd::sparse {

// Whether there are multipliers that add the limits up to 0 <= a negative number, beyond rounding.
// The search starts from the entries of `near`.
bool is_proved_empty(const Model& model, Threads& threads, const Reals& near);

// Whether there is a ray that no limit stops, on which f is flat to rounding and falls.
bool has_falling_ray(const Model& model, Threads& threads);

// Whether the terms at v are so large that they could hide such a ray, or an empty set.
bool is_suspiciously_large(const Model& model, const Reals& v);

// Move the entries of v to the nearest feasible point, in the caller's units. False if none was
// found.
bool project(const Model& model, Threads& threads, Reals& v);

// A model of moves d, with the objective |d|^2 / 2. Its first items are those of `model`, as yet
// without costs, and the others say P d = 0.
Model flat_moves(const Model& model);

}  // namespace jaxcd::sparse
