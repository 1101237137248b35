#include "large/point.h"

#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

// An equation all of whose terms should be 0 holds only noise. It passes when that has been refined
// to the square of a rounding: each sum of terms gains this share of the largest.
double floor_share(const Task& task) { return task.is_single() ? 1e-3 * task.unit : task.unit; }

}  // namespace

Point::Point(const Task& task) : task_(task) {
  const Index size = task.region.size();
  for (Values* values : {&gradient, &reduced, &terms, &excess}) values->resize(size);
  multipliers.resize(task.region.sections());
  if (!task.model->squares) return;
  for (Values* values : {&misfit, &row_terms, &image_, &sizes_}) values->resize(task.model->rows);
}

bool Point::evaluate(bool refined) {
  Model& model = *task_.model;
  const Region& region = task_.region;
  const Index size = region.size();
  bool fits = false;
  if (model.squares) {
    fits = evaluate_squares(refined);
  } else {
    std::fill(gradient.begin(), gradient.end(), 0.0);
    std::fill(terms.begin(), terms.end(), 0.0);
    model.apply(x.data(), gradient.data(), terms.data());
    value = linalg::dot(x.data(), gradient.data(), size) / 2;
    value_terms = 0;
    for (Index j = 0; j < size; ++j) value_terms += std::abs(x[j]) * terms[j];
  }
  double sum = 0;
  double sizes = 0;
#pragma omp simd reduction(+ : sum, sizes)
  for (Index j = 0; j < size; ++j) {
    const double own = (task_.q[j] + model.ridge[j] * x[j] / 2) * x[j];
    const double kink = region.weight[j] * std::abs(x[j] - region.kink[j]);
    sum += own + kink + 0 * (gradient[j] + terms[j] + model.diagonal[j]);
    sizes += std::abs(own) + kink;
  }
  value += sum;
  value_terms += sizes;
  if (!std::isfinite(value)) return false;
  if (scale.empty()) choose_scale();

  // If M x = b to rounding, a misfit of exactly 0 may be the one that passes.
  if (fits && task_.tol < 0) {
    Values own_gradient(size);
    Values own_terms(size);
    gradient.swap(own_gradient);
    terms.swap(own_terms);
    judge();
    if (worst <= task_.passing()) return true;
    gradient.swap(own_gradient);
    terms.swap(own_terms);
  }
  judge();
  return true;
}

// True if every row fits to rounding.
bool Point::evaluate_squares(bool refined) {
  Model& model = *task_.model;
  model.apply(x.data(), image_.data(), row_terms.data());
  value = value_terms = 0;
  bool fits = true;
  for (Index i = 0; i < model.rows; ++i) {
    const double fresh = image_[i] - task_.b[i];
    row_terms[i] += std::abs(task_.b[i]);
    const double rounding = task_.passing() * task_.unit * row_terms[i];
    if (!refined || !(std::abs(misfit[i] - fresh) <= rounding)) misfit[i] = fresh;
    sizes_[i] = std::abs(misfit[i]) + floor_share(task_) * row_terms[i];
    fits = fits && std::abs(fresh) <= rounding;
    value += fresh * fresh / 2;
    value_terms += (std::abs(fresh) + rounding) * row_terms[i];
  }
  model.apply_transpose(misfit.data(), sizes_.data(), gradient.data(), terms.data());
  return fits;
}

void Point::refine(const Values& step) {
  if (!task_.model->squares) return;
  task_.model->apply(step.data(), image_.data(), nullptr);
  linalg::add_multiple(1, image_.data(), misfit.data(), length(misfit));
}

// An entry without curvature takes its units from the others in its section.
void Point::choose_scale() {
  const Region& region = task_.region;
  scale = task_.model->diagonal;
  for (double& own : scale) own = std::sqrt(std::abs(own));
  for (Index s = 0; s < region.sections(); ++s) {
    const auto begin = region.members.begin() + region.starts[s];
    const auto end = region.members.begin() + region.starts[s + 1];
    double least = kInfinity;
    for (auto j = begin; j != end; ++j) {
      if (scale[*j] > 0) least = std::min(least, scale[*j] / std::abs(region.coefficient[*j]));
    }
    for (auto j = begin; j != end; ++j) {
      if (scale[*j] > 0) continue;
      scale[*j] = std::abs(region.coefficient[*j]) * (std::isinf(least) ? 1 : least);
    }
  }
  std::replace(scale.begin(), scale.end(), 0.0, 1.0);
}

// On entry, the gradient and the terms hold the matrix's part alone.
void Point::judge() {
  const Model& model = *task_.model;
  const Region& region = task_.region;
  const Index size = region.size();
  double largest = 0;
#pragma omp simd reduction(max : largest)
  for (Index j = 0; j < size; ++j) {
    const double pull = model.ridge[j] * x[j];
    reduced[j] = gradient[j] += task_.q[j] + pull;
    terms[j] += std::abs(task_.q[j]) + std::abs(pull) + region.weight[j];
    const double common = terms[j] / scale[j] * (model.diagonal[j] != 0 ? 1.0 : 0.0);
    largest = larger(largest, region.is_free(j, x[j]) ? common : 0.0);
  }
  linalg::add_multiple(floor_share(task_) * largest, scale.data(), terms.data(), size);

  allowance_.resize(region.sections() > 0 ? size : 0);
  for (const Index j : region.members) allowance_[j] = 0.75 * tolerance(j);
  for (Index s = 0; s < region.sections(); ++s) {
    multipliers[s] =
        region.multiplier(s, x.data(), gradient.data(), scale.data(), allowance_.data(), nullptr);
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
      const Index j = region.members[k];
      reduced[j] += multipliers[s] * region.coefficient[j];
      terms[j] += std::abs(multipliers[s] * region.coefficient[j]);
    }
  }

  measure();
}

void Point::measure() {
  const Region& region = task_.region;
  const Index size = region.size();
  const double relative = task_.tol < 0 ? task_.passing() * task_.unit : 0;
  const double absolute = larger(task_.tol, 0);
  double longest = 0;
  double share = 0;
  double farthest = 0;
#pragma omp simd reduction(max : longest, share, farthest)
  for (Index j = 0; j < size; ++j) {
    const double violation = region.violation(j, x[j], reduced[j]);
    const double reach = region.weight[j];
    const double move = clip(region.kink[j] - x[j], -reduced[j] - reach, -reduced[j] + reach);
    longest = larger(longest, std::abs(clip(move, region.lower[j] - x[j], region.upper[j] - x[j])));
    const double own_share = violation / terms[j];
    share = larger(share, violation > 0 ? own_share : 0.0);
    const double inverse = 1 / scale[j];
    const double over = (violation - relative * terms[j] - absolute) * inverse;
    const double common = violation * inverse;
    excess[j] = over;
    farthest = larger(farthest, over > 0 ? common : 0.0);
  }
  residual = longest;
  worst = share / task_.unit;
  distance = farthest;
}

// Terms can only be that large, and cancel, far out along a direction that is flat to rounding.
bool Point::hides_error() const {
  const Region& region = task_.region;
  double noise = 0;
  bool hidden = false;  // whether some of b is lost in the rounding of its row
  bool visible = false;
  for (Index i = 0; i < length(misfit); ++i) {
    const double rounding = task_.passing() * task_.unit * row_terms[i];
    if (rounding < std::abs(task_.b[i]) / 8) {
      visible = true;
    } else {
      hidden = hidden || task_.b[i] != 0;
      noise += rounding * rounding;
    }
  }
  if (hidden && !visible) return true;
  double linear = 0;
  for (Index j = 0; j < region.size(); ++j) {
    if (!region.is_free(j, x[j])) continue;
    if (!task_.model->squares) noise += std::abs(x[j]) * tolerance(j);
    linear += std::abs(x[j]) * (std::abs(task_.q[j]) + region.weight[j]);
  }
  return linear > 0 && noise > std::max(linear, std::abs(value));
}

}  // namespace jaxcd::large
