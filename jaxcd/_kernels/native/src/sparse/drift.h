// Where the minimisers reach far along flat directions, an interior point ends among the far ones.
// Those pass the test of optimality, but their value holds the rounding of their size.
#pragma once

#include "sparse/system.h"

namespace jaxcd::sparse {

// Whether the rounding of the terms at v, those of the rows included, is a plain share of the
// value. That much could hide an empty set or a falling ray.
bool is_drowned(const Model& model, const Reals& start, const Reals& v);

// If the value at the minimiser v is lost in its terms, replace v by the minimiser nearest `start`.
// False if v may be needlessly far and no better point was found. The system must be attached to
// the model.
bool draw_in(Model& model, System& system, Threads& threads, double tol, const Reals& start,
             Reals& v);

}  // namespace jaxcd::sparse
