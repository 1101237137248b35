#include "dense/primal.h"

#include "dense/refine.h"

namespace jaxcd::dense {
namespace {

// After this many steps that do not move, ties go to the lowest number: Bland's rule cannot cycle.
constexpr Index kIdleSteps = 30;

}  // namespace

Primal::Primal(const Model& model) : model_(model), exact_(model) {
  limits_.reserve(model.count);
  costs_.reserve(model.count);
  for (Array<double>* array : {&origin_, &step_, &step_terms_}) array->assign(model.count, 0);
  for (Array<double>* array : {&image_, &image_terms_}) {
    array->assign(std::max(model.width, padded(model.samples)), 0);
  }
  candidates_.reserve(model.count);
}

// Express the point's face in the present costs.
void Primal::adopt(Point& point) {
  for (Index i = 0; i < model_.end(); ++i) {
    const Pieces& pieces = costs_[i];
    if (pieces.lower == pieces.upper) {
      point.hold(i, pieces, pieces.lower);
    } else if (point.is_held(i) && pieces.breaks_at(point.floor[i])) {
      point.hold(i, pieces, point.floor[i]);
    } else {
      point.put_on_piece(i, pieces, point.value[i] > pieces.kink);
    }
  }
}

void Primal::factorise(Point& point) {
  exact_.factorise(point, curved_);
  for (const Index i : exact_.space.dependent()) point.let_go(i, costs_[i]);
}

// The first of the candidates to reach the end of its piece along `step_` from `origin_`. One that
// depends on the face moves only by rounding, and is passed over.
Primal::Block Primal::first_block(const Point& point) {
  while (candidates_.size() > 0) {
    Block best;
    Index best_place = 0;
    double best_rate = 0;
    for (Index place = 0; place < candidates_.size(); ++place) {
      const Index i = candidates_[place];
      const double speed = std::abs(step_[i]);
      const double room =
          step_[i] > 0 ? point.ceiling[i] - origin_[i] : origin_[i] - point.floor[i];
      const double terms = i < model_.width ? std::abs(origin_[i]) : point.terms[i];
      const double step = room <= 2 * kEps * terms ? 0 : room / speed;
      const double rate = idle_steps_ > kIdleSteps ? -i : speed * model_.inverse_length[i];
      if (best.constraint < 0 || step < best.step || (step == best.step && rate > best_rate)) {
        best = {i, step};
        best_place = place;
        best_rate = rate;
      }
    }
    if (exact_.space.is_independent(best.constraint)) return best;
    candidates_.remove(best_place);
  }
  return {};
}

void Primal::advance(Point& point, Block block) {
  idle_steps_ = block.step > 0 ? 0 : idle_steps_ + 1;
  copy(origin_, point.value, model_.width);
  add_multiple(block.step, step_, point.value, model_.width);
  const Index i = block.constraint;
  if (i >= 0) point.hold(i, costs_[i], step_[i] > 0 ? point.ceiling[i] : point.floor[i]);
  point.evaluate_rows();
}

// False if a constraint is in the way, which is then held.
bool Primal::step_to_minimiser(Point& point) {
  copy(point.value, origin_, model_.count);
  exact_.solve(point);
  // Without f this only undoes rounding. With it, the step leads away from the break just left.
  const Index released = std::exchange(released_, -1);
  if (!curved_) return true;
  candidates_.clear();
  for (Index i = 0; i < model_.end(); ++i) {
    const double value = point.value[i];
    step_[i] = value - origin_[i];
    const double slack = 2 * kEps * (std::abs(value) + (i < model_.width ? 0 : point.terms[i]));
    const bool above = value - point.ceiling[i] > slack, below = point.floor[i] - value > slack;
    if (point.is_held(i) || !(above || below)) continue;
    if (i == released && (above ? point.ceiling[i] : point.floor[i]) == released_at_) continue;
    if (above ? step_[i] > 0 : step_[i] < 0) candidates_.push(i);
  }
  const bool moves = max_norm(step_, model_.unit, model_.width) >
                     0x1p-40 * max_norm(point.value, model_.unit, model_.width);
  if (!moves && idle_steps_ > kIdleSteps) return true;
  const Block block = first_block(point);
  if (block.constraint >= 0) {
    advance(point, block);
    return false;
  }
  if (moves) idle_steps_ = 0;
  return true;
}

// The least force, in equilibrated units, that refinement can tell from 0.
double Primal::noise_floor() const {
  return 0x1p-80 * max_norm(exact_.terms, model_.length, model_.width);
}

// The flat step along which f falls fastest, or -1. Its slope is the force on its own entry.
Index Primal::choose_flat(double tolerance) {
  const Index width = model_.width;
  Index best = -1;
  double best_fall = noise_floor();
  for (Index k = 0; k < exact_.space.flats(); ++k) {
    const Index own = exact_.space.flat(k, step_);
    const double slope = std::abs(dot(exact_.force, step_, width));
    const double all_terms = absolute_dot(exact_.terms, step_, width);
    if (slope <= tolerance * (curved_ ? exact_.terms[own] : all_terms)) continue;
    const double fall = slope / std::sqrt(squared_norm(step_, model_.unit, width));
    if (fall > best_fall) {
      best_fall = fall;
      best = k;
    }
  }
  return best;
}

// Also the slope along `step_`, and the size of its terms, once the parts of the Hessian's image
// that the data's rounding could explain are taken for 0. That slope does not grow with x.
double Primal::curvature_along_step(const Point& point, double& slope, double& terms) {
  const Index width = model_.width;
  const bool root = model_.has_root();
  const double* linear = root ? model_.q : model_.linear;
  slope = dot(linear, step_, width);
  terms = absolute_dot(linear, step_, width);
  for (Index i = 0; i < model_.end(); ++i) {
    if (point.is_held(i)) continue;
    slope += point.least[i] * step_[i];
    terms += std::abs(point.least[i]) * step_terms_[i];
  }
  const Index count = root ? model_.samples : model_.size;
  multiply(root ? model_.design : model_.hessian, count, step_, image_, image_terms_);
  double curvature = 0;
  for (Index k = 0; k < count; ++k) {
    curvature += image_[k] * (root ? model_.weights[k] * image_[k] : step_[k]);
    if (root || std::abs(image_[k]) <= (16 * model_.eps + 0x1p-40) * image_terms_[k]) continue;
    slope += image_[k] * point.value[k];
    terms += std::abs(image_terms_[k] * point.value[k]);
  }
  return curvature;
}

// kMaxSteps means that the search goes on.
Status Primal::follow_flat(Point& point, Index flat) {
  const Index width = model_.width;
  exact_.space.flat(flat, step_);
  const double signed_fall = dot(exact_.force, step_, width), fall = std::abs(signed_fall);
  if (signed_fall < 0) set_multiple(-1, step_, step_, width);
  for (Index j = 0; j < width; ++j) step_terms_[j] = std::abs(step_[j]);
  multiply(model_.rows, model_.height, step_, step_ + width, step_terms_ + width);
  copy(point.value, origin_, model_.count);

  // A constraint that the step barely moves stops it only if something else would too.
  const double noise = exact_.space.flat_noise(flat);
  const auto list_candidates = [&](bool clear_ones) {
    candidates_.clear();
    for (Index i = 0; i < model_.end(); ++i) {
      const double end = step_[i] > 0 ? point.ceiling[i] : point.floor[i];
      const double least = clear_ones ? 8 * model_.eps * step_terms_[i] + noise * model_.length[i]
                                      : 16 * kEps * step_terms_[i];
      if (!point.is_held(i) && std::isfinite(end) && std::abs(step_[i]) > least)
        candidates_.push(i);
    }
  };
  list_candidates(true);
  const bool endless = first_block(point).constraint < 0;
  double slope = 0, terms = 0;
  const double curvature = curved_ ? curvature_along_step(point, slope, terms) : 0;
  const double all_terms = absolute_dot(exact_.terms, step_, width);
  if (!endless || !curved_) {
    list_candidates(false);
    Block block = first_block(point);
    if (block.constraint < 0) return Status::kConverged;
    if (curvature * block.step > fall) block = {-1, fall / curvature};
    // A slope that is only the data's rounding is no reason to go where x would drown the value.
    const double here = absolute_dot(exact_.terms, point.value, width);
    const bool far = here > 0 && std::sqrt(model_.eps) * block.step * all_terms > here;
    if (curved_ && far && fall <= 2 * model_.eps * all_terms) {
      exact_.spread_slope(step_);
    } else {
      advance(point, block);
    }
    return Status::kMaxSteps;
  }

  // Rounding in the step itself gives it a slope, from the forces on the entries it should not
  // move.
  double stray = 0;
  for (Index j = 0; j < model_.size; ++j) {
    if (step_[j] != 0) stray += exact_.terms[j] * model_.length[j];
  }
  stray *= 16 * kEps * max_norm(step_, model_.unit, width);
  // Where every force is noise, so is `fall`. Only the linear terms can keep it up for ever.
  if ((slope < 0 && fall > 8 * model_.eps * all_terms + stray) ||
      -slope > std::sqrt(model_.eps) * terms + 64 * stray) {
    return Status::kUnbounded;
  }
  exact_.spread_slope(step_);
  return Status::kMaxSteps;
}

// Release the constraint whose dual is furthest out of its range. False if none is, beyond
// rounding.
bool Primal::release_worst(Point& point, double tolerance) {
  const Index width = model_.width;
  Index worst = -1;
  double most = noise_floor();
  bool upwards = false;
  for (Index i = 0; i < model_.end(); ++i) {
    if (!point.is_held(i)) continue;
    const double dual = i < width ? exact_.force[i] : point.dual[i];
    const double excess = std::max(point.least[i] - dual, dual - point.most[i]);
    if (!(excess * model_.length[i] > most)) continue;
    bool matters = i < width && excess > tolerance * exact_.terms[i];
    for (Index j = 0; i >= width && !matters && j < model_.size; ++j) {
      matters = excess * std::abs(model_.row(i)[j]) > tolerance * exact_.terms[j];
    }
    if (!matters) continue;
    worst = i;
    most = excess * model_.length[i];
    upwards = dual > point.most[i];
    if (idle_steps_ > kIdleSteps) break;
  }
  if (worst < 0) return false;
  released_ = worst;
  released_at_ = point.floor[worst];
  point.release(worst, costs_[worst], upwards);
  return true;
}

Status Primal::descend(Point& point) {
  adopt(point);
  idle_steps_ = 0;
  released_ = -1;
  clear(exact_.nudge, model_.width);
  const Index limit = 30 * (model_.size + model_.height) + 100;
  for (Index count = 0; count < limit; ++count) {
    // Where it drags on, rounding is probably steering it, and the tolerance rises.
    const double tolerance = 4 * (curved_ && count < limit / 2 ? kEps : model_.eps + kEps);
    factorise(point);
    if (!step_to_minimiser(point)) continue;
    if (!all_finite(point.value, model_.width)) return Status::kStalled;
    if (const Index flat = choose_flat(tolerance); flat >= 0) {
      const Status status = follow_flat(point, flat);
      if (status == Status::kMaxSteps) continue;
      if (status == Status::kUnbounded) return status;
    }
    if (!release_worst(point, tolerance)) return Status::kConverged;
  }
  return Status::kStalled;
}

// The default test, against the true limits. `origin_` keeps x from before it met its bounds.
bool Primal::accept(Point& point, bool stationary) {
  copy(point.value, origin_, model_.width);
  for (Index i = model_.width; i < model_.end(); ++i) {
    const Pieces &own = model_.pieces[i], &wide = limits_[i];
    if (own.lower == wide.lower && own.upper == wide.upper) continue;
    if (own.lower == own.upper || point.ceiling[i] == wide.lower) {
      point.hold(i, own, own.lower);
    } else if (point.is_held(i)) {
      point.hold(i, own, std::min(point.floor[i], own.upper));
    } else {
      point.put_on_piece(i, own, point.floor[i] >= own.kink);
    }
  }
  point.clamp();
  point.evaluate(true);
  for (Index j = 0; j < model_.size; ++j) {
    point.dual[j] = std::max(point.least[j], std::min(point.most[j], +exact_.force[j]));
  }
  const double tolerance = kRoundings * model_.eps;
  return point.is_feasible(tolerance) && (!stationary || point.is_stationary(tolerance));
}

Status Primal::minimise(Point& point, bool nearly_feasible, Index culprit) {
  for (int attempt = 0; attempt < Exact::kAttempts; ++attempt) {
    exact_.attempt = attempt;
    for (Index i = 0; i < model_.count; ++i) limits_[i] = model_.pieces[i];
    if (attempt > 0) copy(origin_, point.value, model_.width);
    point.evaluate_rows();
    if (attempt > 0 || !nearly_feasible) {
      const Status status = find_feasible(point, attempt == 0 ? culprit : -1);
      if (status == Status::kInfeasible) return status;
    }
    std::copy_n(+limits_, model_.count, +costs_);
    curved_ = true;
    const Status status = descend(point);
    if (accept(point, status != Status::kUnbounded) || status == Status::kStalled) return status;
  }
  return Status::kStalled;
}

}  // namespace jaxcd::dense
