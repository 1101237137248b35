// The certificate that a task has no minimiser.
#pragma once

#include "large/point.h"

namespace jaxcd::large {

// Whether a direction near `guess` stays in the region for ever, with the objective falling all the
// way. It must curve downward, or be flat to the rounding of the data. `scale` is a Point's.
bool leads_to_ray(const Task& task, const Values& scale, Values guess, Threads& threads);

}  // namespace jaxcd::large
