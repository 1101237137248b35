#include "sparse/optimality.h"

namespace jaxcd::sparse {
namespace {

// The least error of a point at which the test means nothing: more than is ever accepted.
constexpr double kUntelling = 1e6;

}  // namespace

double residual_of_entry(const Model& model, Index j, double x, double gradient) {
  const Cost& cost = model.costs[j];
  const double scale = model.scale[j];
  const Interval moves{-(gradient + cost.above) / scale, -(gradient + cost.below) / scale};
  const Interval room{(cost.lower - x) * scale, (cost.upper - x) * scale};
  return std::abs(room.clip(moves.clip((cost.kink - x) * scale)));
}

double Optimality::error_of(Index k, double own, Model::Sum sum, double floor) const {
  const Cost& cost = model_.costs[k];
  const bool is_entry = k < model_.entries;
  const double image = sum.value + model_.q[k];
  if (is_entry && tol_ >= 0) {
    const double residual = residual_of_entry(model_, k, own, image);
    return residual == 0 ? 0 : residual / tol_;
  }
  const Interval range =
      is_entry ? model_.image_range(k, cost.piece_of_value(own)) : cost.values_with(own);
  const double nearest = range.clip(image);
  if (nearest == image) return 0;
  if (!std::isfinite(nearest)) return kInfinity;
  const double terms = sum.terms + std::abs(model_.q[k]) + std::abs(nearest);
  return std::abs(image - nearest) / (model_.allowance(k) * terms + floor);
}

// False if multipliers that cancel are so large that their rounding could hide the gradient.
bool Optimality::find_scales(const Reals& v) {
  scales_ = {};
  double gradient = 0;
  double pull = 0;
  for (Index j = 0; j < model_.entries; ++j) {
    const Cost& cost = model_.costs[j];
    if (cost.is_fixed()) continue;
    const double slope = std::abs(model_.q[j]) + std::abs(cost.above);
    gradient = std::max(gradient, slope + std::abs(model_.diagonal[j] * v[j]));
    if (v[j] == cost.lower || v[j] == cost.upper) {
      scales_.given = std::max(scales_.given, std::abs(v[j]));
      continue;
    }
    pull = std::max(pull, terms_[j]);
    scales_.of_kind[0] = std::max(scales_.of_kind[0], terms_[j] + slope);
    scales_.given = std::max(scales_.given, slope);
  }
  for (Index i = model_.entries; i < model_.size(); ++i) {
    const Cost& cost = model_.costs[i];
    if (v[i] == 0 && !cost.is_fixed()) continue;
    scales_.of_kind[1] = std::max(scales_.of_kind[1], terms_[i]);
    const double limit = std::abs(cost.values_with(v[i]).clip(0));
    scales_.given = std::max(scales_.given, limit < kInfinity ? limit : 0);
    if (model_.diagonal[i] != 0)
      gradient = std::max(gradient, terms_[i] / std::abs(model_.diagonal[i]));
    if (v[i] == cost.above) gradient = std::max(gradient, std::abs(v[i]));
  }
  return gradient == 0 || pull * std::pow(model_.epsilon, 0.7) <= gradient;
}

double Optimality::error(Reals& v) {
  const Index size = model_.size();
  if (model_.is_single()) {
    for (Index k = 0; k < model_.first_square; ++k) {
      v[k] = static_cast<float>(v[k] * model_.scale[k]) / model_.scale[k];
    }
  }
  model_.multiply(v, product_, terms_);
  failing_.clear();
  if (!all_finite(terms_)) return kInfinity;
  const bool is_telling = find_scales(v);
  double worst = 0;
  for (std::int32_t k = 0; k < size; ++k) {
    const Model::Sum sum{product_[k], terms_[k]};
    if (error_of(k, v[k], sum, 0) <= 1) continue;
    failing_.push_back(k);
    worst = std::max(worst, error_of(k, v[k], sum, scales_.floor(k < model_.entries ? 0 : 1)));
  }
  return is_telling ? worst : kUntelling * (1 + worst);
}

// Zeroing an unknown can upset its other equations, so those that hold only noise are looked at
// again.
bool Optimality::flush(Reals& v, double scale) {
  const Pattern& pattern = model_.pattern;
  const double share = std::max(kNoise, 8 * model_.epsilon);
  const auto is_noise = [&](Index k) {
    return terms_[k] <= share * std::max(scales_.of_kind[k < model_.entries ? 0 : 1], 1e-3 * scale);
  };
  listed_.assign(model_.size(), false);
  for (const Index k : failing_) listed_[k] = true;
  bool changed = false;
  const auto look_again = [&](std::int32_t k) {
    if (listed_[k] || !is_noise(k)) return;
    listed_[k] = true;
    failing_.push_back(k);
  };
  const auto zero = [&](std::int32_t k) {
    const Cost& cost = model_.costs[k];
    if (v[k] == 0) return;
    if (k < model_.entries && (cost.lower > 0 || cost.upper < 0)) return;
    v[k] = 0;
    changed = true;
    look_again(k);
    for (Index p = pattern.starts[k]; p < pattern.starts[k + 1]; ++p) look_again(pattern.index[p]);
  };
  Index work = 4 * (static_cast<Index>(pattern.index.size()) + model_.size());
  for (std::size_t next = 0; next < failing_.size() && work > 0; ++next) {
    const std::int32_t k = failing_[next];
    listed_[k] = false;
    work -= 1 + pattern.starts[k + 1] - pattern.starts[k];
    if (!is_noise(k) || error_of(k, v[k], model_.row_times(k, v.data()), 0) <= 1) continue;
    if (model_.diagonal[k] != 0) zero(k);
    for (Index p = pattern.starts[k]; p < pattern.starts[k + 1]; ++p) {
      if (model_.values[p] != 0) zero(pattern.index[p]);
    }
  }
  return changed;
}

double Optimality::error_without_noise(Reals& v, double scale) {
  const double before = error(v);
  if (failing_.empty()) return before;
  flushed_ = v;
  if (!flush(flushed_, std::max(scale, scales_.overall()))) return before;
  const double after = error(flushed_);
  if (after > std::max(before, 1.0)) return before;
  v.swap(flushed_);
  return after;
}

}  // namespace jaxcd::sparse
