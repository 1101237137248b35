#include "dense/engine.h"

#include "dense/refine.h"

namespace jaxcd::dense {
namespace {

constexpr int kPivotingRounds = 24;
constexpr int kWarmRounds = 3;
constexpr int kProximalSteps = 24;

}  // namespace

// Put the point at the start, within its bounds, and guess its face. True if the guess is worth
// trying where there are rows. The data may have moved since the start was an answer. Rows that
// were tight are then off to either side, and the largest violation tells how far.
bool Engine::place_start(const double* start) {
  const Index width = model_.width;
  const AllPieces& all = model_.pieces;
  for (Index j = 0; j < width; j += kPack) {
    store(point.value + j,
          simd::max(load(all.lower + j), simd::min(load(all.upper + j), load(start + j))));
  }
  if (model_.height == 0) return false;
  const double size = max_norm(start, model_.unit, width);
  if (size > 0) {
    point.evaluate_rows();
    Pack worst{};
    for (Index i = width; i < model_.count; i += kPack) {
      const Pack value = load(point.value + i);
      const Pack miss = simd::max(load(all.lower + i) - value, value - load(all.upper + i));
      worst = simd::max(miss * load(model_.inverse_length + i), worst);
    }
    const double reach = simd::largest(worst);
    if (reach <= size / 16) {
      point.find_face(2 * reach);
      return true;
    }
  }
  point.clear_face();
  return false;
}

// An entry within rounding of a bound or a kink belongs on it, if the test still passes there.
void Engine::snap_to_breaks() {
  const Index width = model_.width;
  const double noise = 64 * kEps * max_norm(point.value, model_.unit, width);
  MaskOf<Pack> any{};
  for (Index j = 0; j < width; j += kPack) {
    // Where all of x should be 0, only the slope of a kink says how large its rounding is.
    const Pack x = load(point.value + j), length = load(model_.length + j);
    const Pack near = (noise + 16 * kEps * simd::abs(load(point.dual + j)) * length) * length;
    const Pack floor = load(point.floor + j), ceiling = load(point.ceiling + j);
    const Pack snapped = x - floor < near ? floor : ceiling - x < near ? ceiling : x;
    any |= snapped != x;
    store(work_ + j, snapped);
  }
  if (!simd::any(any)) return;
  for (int attempt = 0; attempt < 2; ++attempt) {
    std::swap_ranges(point.value, point.value + width, +work_);
    point.evaluate(true);
    point.balance_entries();
    const double tolerance = 2 * fast_tolerance(model_);
    if (point.is_stationary(tolerance) && point.is_feasible(tolerance)) return;
  }
}

// A move that changes an entry's gradient by less than the rounding of its weight needs no new
// test, so the multipliers keep their accuracy.
void Engine::snap_to_kinks() {
  for (Index j = 0; j < model_.size; ++j) {
    const Pieces& pieces = model_.pieces[j];
    const double curvature = model_.hessian[j][j];
    const double force = std::abs(point.value[j] - pieces.kink) * curvature;
    const bool inside = pieces.lower <= pieces.kink && pieces.kink <= pieces.upper;
    if (inside && curvature > 0 && force < 4 * kEps * (pieces.right - pieces.left)) {
      point.value[j] = pieces.kink;
    }
  }
}

// Whether to believe a fast method's answer, which passed the test. In least squares, heavy rows
// can hide the sign of a dual in the rounding of the gradient. If one is in doubt, A must be well
// conditioned, so that the doubt is worth only rounding in x.
bool Engine::is_trusted() {
  if (may_be_a_ray(point)) return false;
  const Index width = model_.width;
  point.balance_entries();
  if (model_.has_root()) {
    const double noise = 16 * kEps * max_norm(point.terms, model_.length, width);
    MaskOf<Pack> doubt{};
    for (Index i = 0; i < model_.count; i += kPack) {
      const Pack dual = load(point.dual + i);
      const Pack margin = simd::min(dual - load(point.least + i), load(point.most + i) - dual);
      doubt |= (load(point.floor + i) == load(point.ceiling + i)) &
               (margin * load(model_.length + i) <= noise);
    }
    if (simd::any(doubt) && made(dual_).factorise(nullptr) < kEps / model_.eps / 256) return false;
  }
  snap_to_breaks();
  return true;
}

// Along flat directions the pull sets the length of a step. It is a thousand times the median of
// the limits, so that few steps are needed, and few digits are lost in coming back from there.
void Engine::choose_pull(const double* start) {
  constexpr double kStandsForInfinity = 1e18;
  Index count = 0;
  for (Index i = 0; i < model_.end(); ++i) {
    const Pieces& pieces = model_.pieces[i];
    for (const double limit : {pieces.lower, std::min(pieces.kink, pieces.upper)}) {
      const double size = std::abs(limit) * model_.inverse_length[i];
      if (size > 0 && std::abs(limit) < kStandsForInfinity) work_[count++] = size;
    }
  }
  std::nth_element(+work_, work_ + count / 2, work_ + count);
  const double distance = count > 0 ? work_[count / 2] : max_norm(start, model_.unit, model_.width);
  double force = 0;
  bool curved = false;
  for (Index j = 0; j < model_.size; ++j) {
    const double slope = std::abs(model_.linear[j]) + std::abs(model_.pieces[j].right);
    force = std::max(force, slope * model_.length[j]);
    curved = curved || model_.hessian[j][j] != 0;
  }
  double share = force > 0 && distance > 0 ? 1e-3 * force / distance : 1e-5;
  if (curved) share = std::clamp(share, 1e-7, 1e-4);
  for (Index j = 0; j < model_.width; ++j) pull_[j] = share * model_.unit[j] * model_.unit[j];
}

// True if they reach an answer that can be trusted. Otherwise they leave a start for Primal.
bool Engine::proximal_steps(const double* start, bool& nearly_feasible) {
  const Index width = model_.width;
  pull_.reserve(width);
  linear_.reserve(width);
  choose_pull(start);
  Dual& dual = made(dual_);
  bool convex = true;
  for (int attempt = 0; dual.factorise(pull_) < 1e-10; ++attempt) {
    if (attempt == 24) return false;
    set_multiple(8, pull_, pull_, width);
    convex = false;
  }
  if (model_.height > 0) place_start(start);
  dual.seed(point);
  copy(start, point.value, width);
  Index quiet = 0;
  for (int step = 0; step < kProximalSteps && quiet < 2; ++step) {
    for (Index j = 0; j < width; ++j) linear_[j] = model_.linear[j] - pull_[j] * point.value[j];
    copy(point.floor, work_, model_.count);
    nearly_feasible = dual.minimise(linear_, point);
    if (!nearly_feasible) return false;
    quiet = std::equal(point.floor, point.floor + model_.count, +work_) ? quiet + 1 : 0;
    // Slow progress means that the pull is too strong.
    if (convex && step % 4 == 3 && step < 12 && quiet < 2) {
      set_multiple(1.0 / 16, pull_, pull_, width);
      if (dual.factorise(pull_) < 1e-11) return false;
      dual.seed(point);
    }
  }
  // Newton's correction with a pull says nothing of the error that heavy rows hide.
  if (model_.squares || !convex) return false;
  copy(point.value, linear_, width);
  if (refine(dual, point, work_) && is_trusted()) return true;
  copy(linear_, point.value, width);
  return false;
}

Status Engine::minimise(const double* start) {
  const Index width = model_.width;
  work_.reserve(2 * model_.count);
  const bool warm = place_start(start);
  // With many equations beside bounds, faces often have too few free entries for block pivoting.
  const bool nearly_a_box =
      model_.only_equations && (!model_.has_bounds || 8 * model_.height <= model_.size);
  if (warm || nearly_a_box) {
    Pivoting& pivoting = made(pivoting_);
    if (model_.height == 0) pivoting.sweep(point);
    if (pivoting.minimise(point, nearly_a_box ? kPivotingRounds : kWarmRounds) && is_trusted()) {
      return Status::kConverged;
    }
    if (model_.height > 0) place_start(start);
  }

  Dual& dual = made(dual_);
  bool nearly_feasible = false;
  if (dual.factorise(nullptr) >= least_share(model_)) {
    dual.seed(point);
    nearly_feasible = dual.minimise(model_.linear, point);
    if (nearly_feasible && refine(dual, point, work_) && is_trusted()) return Status::kConverged;
  } else if (proximal_steps(start, nearly_feasible)) {
    return Status::kConverged;
  }

  if (!all_finite(point.value, width) || !all_finite(point.dual, model_.count)) {
    place_start(start);
    point.clear_face();
    nearly_feasible = false;
  }
  const Index culprit = nearly_feasible ? -1 : dual.culprit();
  const Status status = made(primal_).minimise(point, nearly_feasible, culprit);
  if (status == Status::kConverged) snap_to_kinks();
  return status;
}

}  // namespace jaxcd::dense
