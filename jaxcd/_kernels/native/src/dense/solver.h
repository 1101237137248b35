// Any problem of up to a few thousand entries, as dense arrays. engine.h tells how.
#pragma once

#include "core/solver.h"

namespace jaxcd::dense {

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::dense
