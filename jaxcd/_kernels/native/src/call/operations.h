// The operations, each on a whole batch.
#pragma once

#include "call/call.h"

namespace jaxcd {

void minimise(const Call& call, Threads& threads);
void solve_on_face(const Call& call, Threads& threads);
void sweep(const Call& call, Threads& threads);
void transpose(const Call& call, Threads& threads);

// `structure` starts with whether the objective is a sum of squares, the rows of its matrix and the
// number of groups. Then come the count, width, height and equations of each group. Vectors that
// the call lacks stay null.
template <class T>
void bind_problem(Cursor& cursor, Objective<T>& objective, Domain<T>& domain);

}  // namespace jaxcd
