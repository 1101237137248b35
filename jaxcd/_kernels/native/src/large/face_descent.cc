#include "large/face_descent.h"

#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

double multiply(Subproblem& problem, Hessian& hessian, const Values& p, Values& out, Index moving) {
  problem.work += hessian.costs().product(problem.size(), moving);
  return hessian.multiply(p.data(), out.data());
}

}  // namespace

Outcome FaceDescent::run(Subproblem& problem, FaceFactor* factor, double limit) {
  const Index size = problem.size();
  face_.assign(size, 0);
  inverse_.resize(size);
  for (Values* values : {&lower_, &upper_, &slopes_, &residual_, &solved_, &product_, &stops_}) {
    values->resize(size);
  }
  direction_.assign(size, 0);
  released_.clear();
  for (Index j = 0; j < size; ++j) {
    if (problem.region.is_free(j, problem.step[j])) join(problem, j);
  }
  list_face();

  bool settled = false;  // whether the last step ended inside the face
  int setbacks = 0;
  // Where a product is as cheap as a measure, the measure is taken only now and then.
  const bool seldom = factor == nullptr && problem.hessian->costs().column < 8 * kEntryCost;
  Index unmeasured = 0;
  Subproblem::Distance distance;
  for (bool moved = true; problem.work < limit;) {
    if (moved && !(seldom && settled && energy_ > 0 && ++unmeasured % 4 != 0)) {
      distance = problem.measure(face_.data(), slopes_.data());
    }
    if (distance.is_met()) return Outcome::kMet;
    const double patience = factor != nullptr ? 1 : 8;
    if (moved && (settled || distance.face == 0) && distance.held > patience * distance.face) {
      if (factor == nullptr) return Outcome::kPaused;
      release(problem);
    }
    for (const Index j : free_) residual_[j] = problem.reduced[j] + slopes_[j];
    if (!choose_direction(problem, factor)) return Outcome::kStuck;
    Line line = find_stops(problem);
    moved = line.first_stop > 0;
    if (!moved) {
      for (const Index j : free_) face_[j] = stops_[j] > 0 ? 1 : 0;
      list_face();
      continue;
    }
    if (!(line.fall > 0)) {
      if (++setbacks > 4) return Outcome::kStuck;
      settled = true;
      energy_ = 0;
      continue;
    }

    find_curvature(problem, line, factor == nullptr && problem.region.sections() == 0);
    double best = line.curvature > 0 ? line.fall / line.curvature : kInfinity;
    const double least = 256 * problem.unit;
    if (line.fall <= line.noise) {
      // On a singular face, noise in the gradient must not drive a long step along the null space.
      const double shift = factor != nullptr ? factor->shift() : least;
      if (line.curvature < shift * line.mass) {
        if (factor == nullptr || ++setbacks > 4) return Outcome::kStuck;
        energy_ = 0;
        best = std::min(best, 1.0);
        if (shift < least) {
          factor->raise_shift(least);
          changed_ = true;
          continue;
        }
      }
    } else if (line.is_open && problem.flat >= 0 && line.curvature <= problem.flat * line.mass) {
      problem.ray = direction_;
      return Outcome::kRay;
    }
    if (!std::isfinite(std::min(best, line.first_stop))) return Outcome::kStuck;

    settled = best < line.first_stop;
    const bool bent = !settled && try_bent_step(problem, line, best);
    if (!bent) advance(problem, std::min(best, line.first_stop));
    if (settled) continue;
    if (factor != nullptr && !bent) settled = slide(problem, *factor, *line.hessian);
    if (factor != nullptr) continue;
    setbacks += bent ? 1 : 3;
    if (setbacks > 16) return Outcome::kPaused;
  }
  return Outcome::kPaused;
}

void FaceDescent::join(const Subproblem& problem, Index j) {
  const double x = problem.step[j];
  const bool rises = problem.region.rising(j, x, problem.reduced[j]) < 0;
  const Piece piece = problem.region.piece(j, x, rises);
  face_[j] = 1;
  lower_[j] = piece.lower;
  upper_[j] = piece.upper;
  slopes_[j] = piece.slope;
  inverse_[j] = 1 / (problem.scale[j] * problem.scale[j]);
}

void FaceDescent::list_face() {
  free_.resize(face_.size());
  Index count = 0;
  for (std::int32_t j = 0; j < length(face_); ++j) {
    free_[count] = j;
    count += face_[j];
    direction_[j] = 0;
    inverse_[j] = face_[j] != 0 ? inverse_[j] : 0;
  }
  free_.resize(count);
  changed_ = true;
  energy_ = 0;
}

// The worst violators join the face, twice as many as stayed of the last ones. From the minimiser
// on a face, Newton's step takes at least one of them inward.
void FaceDescent::release(const Subproblem& problem) {
  if (!released_.empty()) {
    const auto stayed = [&](const auto& item) { return face_[item.second] != 0; };
    batch_ = std::max<Index>(1, 2 * std::count_if(released_.begin(), released_.end(), stayed));
  }
  released_.clear();
  for (std::int32_t j = 0; j < problem.size(); ++j) {
    if (face_[j] != 0) continue;
    const double violation = problem.region.violation(j, problem.step[j], problem.reduced[j]);
    if (violation > problem.allowed(j)) released_.emplace_back(-violation / problem.scale[j], j);
  }
  if (length(released_) > batch_) {
    std::nth_element(released_.begin(), released_.begin() + batch_, released_.end());
    released_.resize(batch_);
  }
  for (const auto& item : released_) join(problem, item.second);
  list_face();
}

bool FaceDescent::choose_direction(Subproblem& problem, FaceFactor* factor) {
  const auto count = static_cast<double>(free_.size());
  problem.work += 2 * kEntryCost * (count + 1);
  if (factor == nullptr) {
    divide_by_diagonal(problem);
  } else {
    if (changed_ && !factor->match(problem, face_)) return false;
    factor->solve(problem, residual_.data(), solved_.data());
    problem.work += count * count;
  }
  changed_ = false;
  double energy = 0;
  for (const Index j : free_) energy += residual_[j] * solved_[j];
  memory_ = energy_ > 0 ? energy / energy_ : 0;
  for (const Index j : free_) direction_[j] = memory_ * direction_[j] - solved_[j];
  energy_ = energy;
  return std::isfinite(energy);
}

// In a section the result is projected, so that c'x stays as it is. The entry that the projection
// moves most then takes up the rounding, which leaves a lone free entry exactly still.
void FaceDescent::divide_by_diagonal(const Subproblem& problem) {
  const Region& region = problem.region;
  for (const Index j : free_) solved_[j] = residual_[j] * inverse_[j];
  for (Index s = 0; s < region.sections(); ++s) {
    double drift = 0;
    double mass = 0;
    double heaviest = 0;
    Index key = -1;
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
      const Index j = region.members[k];
      if (face_[j] == 0) continue;
      const double own = region.coefficient[j] * region.coefficient[j] * inverse_[j];
      drift += region.coefficient[j] * solved_[j];
      mass += own;
      if (own >= heaviest) key = j;
      heaviest = std::max(heaviest, own);
    }
    double others = 0;
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
      const Index j = region.members[k];
      if (face_[j] == 0 || j == key) continue;
      solved_[j] -= drift / mass * region.coefficient[j] * inverse_[j];
      others += region.coefficient[j] * solved_[j];
    }
    if (key >= 0) solved_[key] = -others / region.coefficient[key];
  }
}

FaceDescent::Line FaceDescent::find_stops(const Subproblem& problem) {
  Line line;
  double stopping = 0;
  for (const Index j : free_) {
    const double p = direction_[j];
    const double scaled = problem.scale[j] * p;
    const double end = p > 0 ? upper_[j] : lower_[j];
    stops_[j] = p == 0 ? kInfinity : (end - problem.step[j]) / p;
    line.first_stop = std::min(line.first_stop, stops_[j]);
    line.fall -= residual_[j] * p;
    line.noise += problem.noise[j] * std::abs(p) + problem.floor * std::abs(scaled);
    line.mass += scaled * scaled;
    stopping += std::isinf(end) ? 0 : scaled * scaled;
  }
  line.is_open = stopping <= 100 * problem.flat * line.mass;
  return line;
}

// A table of A'A has lost the curvature of a nearly flat direction, and the columns of A have not.
void FaceDescent::find_curvature(Subproblem& problem, Line& line, bool in_turn) {
  line.hessian = problem.hessian;
  if (in_turn) {
    const Turn turn{residual_.data(), inverse_.data(), line.fall, memory_ > 0, memory_};
    line.curvature = line.hessian->multiply_in_turn(direction_.data(), product_.data(), turn);
    const Costs costs = line.hessian->costs();
    const bool halved = turn.follows && costs.is_implicit;
    problem.work += costs.product(problem.size(), halved ? 0 : length(free_));
  } else {
    line.curvature = multiply(problem, *line.hessian, direction_, product_, length(free_));
  }
  if (problem.exact != line.hessian && line.curvature < 1e-12 * line.mass) {
    line.hessian = problem.exact;
    line.curvature = multiply(problem, *line.hessian, direction_, product_, length(free_));
  }
}

// Where many entries would stop before the best time, each is stopped at its own end, and the
// others go on. A section stops as a whole. After a failure this is not tried for a while.
bool FaceDescent::try_bent_step(Subproblem& problem, const Line& line, double best) {
  const Region& region = problem.region;
  const auto early = [&](Index j) { return stops_[j] < best; };
  if (bend_wait_ > 0) {
    --bend_wait_;
    return false;
  }
  if (std::count_if(free_.begin(), free_.end(), early) < 3) return false;
  bent_.assign(problem.size(), 0);
  bent_product_.resize(problem.size());
  times_ = stops_;
  for (Index s = 0; s < region.sections(); ++s) {
    const auto begin = region.members.begin() + region.starts[s];
    const auto end = region.members.begin() + region.starts[s + 1];
    double time = kInfinity;
    for (auto j = begin; j != end; ++j) time = face_[*j] != 0 ? std::min(time, stops_[*j]) : time;
    for (auto j = begin; j != end; ++j) times_[*j] = time;
  }
  const double plain = line.first_stop * (line.fall - line.first_stop * line.curvature / 2);
  double time = std::min(best, 1e3 * line.first_stop + 1);
  for (int attempt = 0; attempt < 3 && time > 1.5 * line.first_stop; ++attempt) {
    double decrease = 0;
    for (const Index j : free_) {
      bent_[j] = std::min(time, times_[j]) * direction_[j];
      decrease -= residual_[j] * bent_[j];
    }
    const double bend = multiply(problem, *line.hessian, bent_, bent_product_, length(free_));
    if (decrease - bend / 2 > 1.01 * plain) {
      for (const Index j : free_) arrive(problem, j, std::min(time, times_[j]));
      linalg::add_multiple(1, bent_product_.data(), problem.gradient.data(), problem.size());
      list_face();
      bend_pause_ = bend_wait_ = 0;
      return true;
    }
    time = std::min(time / 2, std::sqrt(time * line.first_stop));
  }
  bend_wait_ = bend_pause_ = std::min<Index>(2 * bend_pause_ + 1, 64);
  return false;
}

// A share t of Newton's step leaves 1 - t of the residual. So steps can go from one stop to the
// next without the Hessian, and one product then brings the gradient up to date. This ends when a
// bent step is due, or with a whole step, which gives true.
bool FaceDescent::slide(Subproblem& problem, FaceFactor& factor, Hessian& hessian) {
  for (const Index j : free_) residual_[j] = problem.reduced[j] + slopes_[j];
  bent_.assign(problem.size(), 0);
  const Index moving = length(free_);
  bool moved = false;
  bool whole = false;
  for (Index left = bend_wait_ + 4; left > 0 && !whole; --left) {
    if (!choose_direction(problem, &factor)) break;
    energy_ = 0;
    const Line line = find_stops(problem);
    const bool flat = factor.shift() * line.mass > line.fall / 100;
    if (line.fall <= line.noise || (flat && (line.is_open || line.first_stop > 1))) break;
    const double time = std::min(line.first_stop, 1.0);
    for (const Index j : free_) {
      arrive(problem, j, time);
      bent_[j] += time * direction_[j];
      residual_[j] *= 1 - time;
    }
    moved = true;
    whole = !changed_;
    if (changed_) list_face();
    bend_wait_ = std::max<Index>(bend_wait_ - 1, 0);
  }
  if (!moved) return false;
  multiply(problem, hessian, bent_, product_, moving);
  linalg::add_multiple(1, product_.data(), problem.gradient.data(), problem.size());
  return whole;
}

void FaceDescent::advance(Subproblem& problem, double time) {
  for (const Index j : free_) arrive(problem, j, time);
  linalg::add_multiple(time, product_.data(), problem.gradient.data(), problem.size());
  linalg::add_multiple(time, product_.data(), problem.reduced.data(), problem.size());
  if (changed_) list_face();
}

// An entry that is within rounding of its stop lands on it exactly, so that ties leave together.
void FaceDescent::arrive(Subproblem& problem, Index j, double time) {
  double& x = problem.step[j];
  if (time * (1 + 4 * kRounding) < stops_[j]) {
    x = clip(x + time * direction_[j], lower_[j], upper_[j]);
    return;
  }
  x = direction_[j] > 0 ? upper_[j] : lower_[j];
  face_[j] = 0;
  changed_ = true;
}

}  // namespace jaxcd::large
