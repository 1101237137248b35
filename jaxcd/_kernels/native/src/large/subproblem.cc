#include "large/subproblem.h"

namespace jaxcd::large {

namespace {

template <bool kFlagged>
Subproblem::Distance find_distance(const Subproblem& problem, const std::uint8_t* face,
                                   const double* slopes) {
  const Index size = problem.size();
  double on_face = 0;
  double held = 0;
  double excess = 0;
  double free = 0;
#pragma omp simd reduction(max : on_face, held, excess) reduction(+ : free)
  for (Index j = 0; j < size; ++j) {
    const double x = problem.step[j];
    double violation = problem.region.violation(j, x, problem.reduced[j]);
    double own = 0;  // 1 if the entry is free
    if constexpr (kFlagged) {
      own = static_cast<std::int32_t>(face[j]);
      const double unheld = std::abs(problem.reduced[j] + slopes[j]);
      violation = own != 0 ? unheld : violation;
    } else {
      own = problem.region.is_free(j, x) ? 1.0 : 0.0;
    }
    // A multiplier at the end of its range leaves a violation equal to the goal, but for rounding.
    const double allowed = problem.allowed(j);
    const double over = violation > 1.25 * allowed ? violation : 0.0;
    const double common = over / problem.scale[j];
    on_face = larger(on_face, own * common);
    held = larger(held, (1 - own) * common);
    excess = larger(excess, over / larger(allowed, std::numeric_limits<double>::min()));
    free += own;
  }
  return {on_face, held, excess, static_cast<Index>(free)};
}

}  // namespace

Subproblem::Distance Subproblem::measure(const std::uint8_t* face, const double* slopes) {
  const Index count = size();
  double longest = 0;
#pragma omp simd reduction(max : longest)
  for (Index j = 0; j < count; ++j) longest = larger(longest, scale[j] * std::abs(step[j]));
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

  work += kEntryCost * static_cast<double>(count);
  return face != nullptr ? find_distance<true>(*this, face, slopes)
                         : find_distance<false>(*this, face, slopes);
}

}  // namespace jaxcd::large
