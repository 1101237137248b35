#include "large/ray.h"

#include "large/search.h"

namespace jaxcd::large {
namespace {

// The curvature p'H p / 2, over the directions p that never leave the region, and move only entries
// that the guess does.
Task curvature_task(const Task& task, const Values& guess) {
  Task cone = task;
  for (Values* values :
       {&cone.q, &cone.b, &cone.region.weight, &cone.region.kink, &cone.region.limit}) {
    std::fill(values->begin(), values->end(), 0.0);
  }
  for (Index j = 0; j < cone.region.size(); ++j) {
    const bool still = guess[j] == 0 || (task.model->squares && task.model->ridge[j] > 0);
    if (still || std::isfinite(cone.region.lower[j])) cone.region.lower[j] = 0;
    if (still || std::isfinite(cone.region.upper[j])) cone.region.upper[j] = 0;
  }
  cone.tol = -1;
  cone.max_steps = 6;
  return cone;
}

bool is_ray(const Task& task, const Region& cone, const Values& scale, const Values& p) {
  Model& model = *task.model;
  const double rounding = 4 * task.passing() * task.unit;
  for (Index s = 0; s < cone.sections(); ++s) {
    const auto [amount, terms] = cone.shortfall(s, p.data());
    if (!(std::abs(amount) <= rounding * terms)) return false;
  }
  Values image(model.rows);
  Values terms(model.rows);
  model.apply(p.data(), image.data(), terms.data());
  const auto units = [&](Index i) { return model.squares ? 1 : scale[i]; };
  double largest = 0;
  double curvature = 0;
  double curvature_terms = 0;
  for (Index i = 0; i < model.rows; ++i) {
    if (!model.squares) {
      image[i] += model.ridge[i] * p[i];
      terms[i] += std::abs(model.ridge[i] * p[i]);
      curvature += p[i] * image[i];
      curvature_terms += std::abs(p[i]) * terms[i];
    }
    largest = std::max(largest, terms[i] / units(i));
  }
  if (curvature < -rounding * curvature_terms) return true;
  for (Index i = 0; i < model.rows; ++i) {
    const double floor = kRounding * largest * units(i);
    if (!(std::abs(image[i]) <= rounding * (terms[i] + floor))) return false;
  }
  double slope = 0;
  double slope_terms = 0;
  for (Index j = 0; j < cone.size(); ++j) {
    const double kink = task.region.weight[j] * std::abs(p[j]);
    slope += task.q[j] * p[j] + kink;
    slope_terms += std::abs(task.q[j] * p[j]) + kink;
  }
  return slope < -rounding * slope_terms;
}

// The same, if need be after entries that may be noise are set to 0.
bool is_near_ray(const Task& task, const Region& cone, const Values& scale, Values p) {
  double longest = 0;
  for (Index j = 0; j < cone.size(); ++j) longest = std::max(longest, scale[j] * std::abs(p[j]));
  for (const double noise : {0.0, 16 * task.unit, std::sqrt(task.unit)}) {
    for (Index j = 0; j < cone.size(); ++j) {
      if (scale[j] * std::abs(p[j]) < noise * longest) p[j] = 0;
    }
    for (Index s = 0; s < cone.sections(); ++s) cone.restore(s, 2 * task.unit, p.data());
    if (is_ray(task, cone, scale, p)) return true;
  }
  return false;
}

}  // namespace

// Minimising the curvature from the guess removes what is not flat in it. If nothing is flat, that
// leaves noise, which fails the same check.
bool leads_to_ray(const Task& task, const Values& scale, Values guess, Threads& threads) {
  const Task cone = curvature_task(task, guess);
  double longest = 0;
  for (Index j = 0; j < length(guess); ++j) {
    guess[j] = clip(guess[j], cone.region.lower[j], cone.region.upper[j]);
    longest = std::max(longest, scale[j] * std::abs(guess[j]));
  }
  if (!(longest > 0)) return false;
  for (double& value : guess) value /= longest;
  if (is_near_ray(task, cone.region, scale, guess)) return true;
  for (Index s = 0; s < cone.region.sections(); ++s) {
    cone.region.restore(s, 2 * task.unit, guess.data());
  }
  Search search(cone, threads, false);
  return search.run(std::move(guess)) != Status::kNonfinite &&
         is_near_ray(task, cone.region, scale, search.point().x);
}

}  // namespace jaxcd::large
