#include "sparse/refinement.h"

namespace jaxcd::sparse {
namespace {

constexpr int kMaxSteps = 24;
constexpr int kMaxKrylov = 30;
constexpr double kSlow = 0.03;

}  // namespace

void Refinement::find_scales() {
  const Model& model = system_.model();
  const Index ends[] = {0, model.entries, model.size()};
  for (int kind = 0; kind < 2; ++kind) {
    double most = 0;
    for (Index k = ends[kind]; k < ends[kind + 1]; ++k) {
      most = std::max(most, system_.is_held(k) ? 0 : terms_[k] + target_terms[k]);
    }
    scales_.of_kind[kind] = most;
  }
}

// A residual within the rounding of its own equation is taken for 0. Solving for it would only put
// fresh noise into equations with smaller terms.
void Refinement::measure(const Reals& v, double floor_share) {
  const Model& model = system_.model();
  model.multiply(v, product_, terms_);
  find_scales();
  residual_.resize(model.size());
  const Index ends[] = {0, model.entries, model.size()};
  const double aim = (model.is_single() ? 1.0 : 0.3) * kEpsilon / model.epsilon;
  double error = 0;
  double clear = 0;
  down_to_rounding_ = true;
  for (int kind = 0; kind < 2; ++kind) {
    const double floor = floor_share * scales_.floor(kind);
    const double noise = kNoise * std::max(scales_.of_kind[kind], 1e-3 * scales_.given);
    double worst = 0;
    double norm = 0;
    for (Index k = ends[kind]; k < ends[kind + 1]; ++k) {
      const double residual = system_.is_held(k) ? 0 : target[k] - product_[k];
      const double allowed = model.allowance(k) * (terms_[k] + target_terms[k]);
      const double own = std::abs(residual) / (allowed + floor);
      error = std::max(error, own);
      clear = std::max(clear, terms_[k] + target_terms[k] > noise ? own : 0);
      worst = std::max(worst, std::abs(residual));
      residual_[k] = std::abs(residual) <= aim * allowed + floor / 2 ? 0 : residual;
      norm += std::abs(residual_[k]);
    }
    norms_[kind] = norm;
    worst_[kind] = worst;
    down_to_rounding_ = down_to_rounding_ && worst <= 64 * model.epsilon * noise / kNoise;
  }
  error_ = std::isfinite(norms_[0] + norms_[1] + scale()) ? error : kInfinity;
  error_above_noise_ = clear;
}

void Refinement::begin(const Reals& v) {
  steps_ = idle_ = 0;
  contraction_ = 0;
  scales_.given = largest(target_terms);
  measure(v);
  scales_.given = std::max(scales_.given, scale());
  first_scale_ = scale();
}

// Plain corrections come first. Where they are slow, every other one is by the Krylov method.
void Refinement::step(Reals& v) {
  const Model& model = system_.model();
  const double before[] = {norms_[0], norms_[1]};
  const auto weight = [&](int kind) { return 1 / (scales_.of_kind[kind] + 1e-6 * scale()); };
  ++steps_;
  if (before[0] + before[1] == 0) return;
  closely_ = steps_ > 2 && (closely_ ? idle_ == 0 : contraction_ > kSlow);
  if (closely_) {
    weights_.resize(model.size());
    for (Index k = 0; k < model.size(); ++k) {
      weights_[k] = 1 / (terms_[k] + target_terms[k] + 1e-6 / weight(k < model.entries ? 0 : 1));
    }
    system_.solve_closely(residual_, weights_, 1e-3, kMaxKrylov, v);
  } else {
    system_.solve(residual_);
    for (Index k = 0; k < model.size(); ++k) v[k] += residual_[k];
  }
  measure(v);
  contraction_ = (norms_[0] * weight(0) + norms_[1] * weight(1)) /
                 (before[0] * weight(0) + before[1] * weight(1));
  idle_ = contraction_ < 0.7 ? 0 : idle_ + 1;
}

void Refinement::step_below_floor(Reals& v) {
  measure(v, kSharpShare);
  system_.solve(residual_);
  for (Index k = 0; k < system_.model().size(); ++k) v[k] += residual_[k];
  measure(v);
}

bool Refinement::is_slow() const { return steps_ > 1 && contraction_ > kSlow; }

bool Refinement::is_over() const {
  if (norms_[0] + norms_[1] == 0 || error_ == kInfinity) return true;
  if (steps_ == 0) return false;
  const bool slow = contraction_ > kSlow;
  const bool done =
      system_.model().is_single() ? error_ < 1e-4 || (slow && error_ < 0.1) : error_ < 0.7;
  return done || idle_ >= 3 || steps_ >= kMaxSteps;
}

}  // namespace jaxcd::sparse
