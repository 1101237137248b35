#include "large/subproblem.h"

namespace jaxcd::large {

Subproblem::Distance Subproblem::measure(const std::uint8_t* face, const double* slopes) {
  const Index count = size();
  double longest = 0;
#pragma omp simd reduction(max : longest)
  for (Index j = 0; j < count; ++j) longest = std::max(longest, scale[j] * std::abs(step[j]));
  floor = std::min(4 * kRounding * longest, largest_floor);

  reduced = gradient;
  for (Index s = 0; s < region.sections(); ++s) {
    const double multiplier =
        region.multiplier(s, step.data(), gradient.data(), scale.data(), goal.data(), face);
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
      const Index j = region.members[k];
      reduced[j] += multiplier * region.coefficient[j];
    }
  }

  Distance distance;
  for (Index j = 0; j < count; ++j) {
    const bool free = face != nullptr ? face[j] != 0 : region.is_free(j, step[j]);
    const double violation = face != nullptr && free ? std::abs(reduced[j] + slopes[j])
                                                     : region.violation(j, step[j], reduced[j]);
    distance.free += free ? 1 : 0;
    // A multiplier at the end of its range leaves a violation that equals the goal, but for
    // rounding.
    if (!(violation > 1.25 * allowed(j))) continue;
    double& largest = free ? distance.face : distance.held;
    if (violation > largest * scale[j]) largest = violation / scale[j];
    if (!(violation <= distance.excess * allowed(j))) distance.excess = violation / allowed(j);
  }
  work += kEntryCost * static_cast<double>(count);
  return distance;
}

}  // namespace jaxcd::large
