#include "dense/dual.h"

namespace jaxcd::dense {
namespace {

// Relative sizes: of a violation that is left to the refinement, and of what the table takes for 0.
constexpr double kSlack = 0x1p-44;
constexpr double kNoise = 0x1p-38;

// The first place of the largest score above `threshold`, or -1. `score` gives a pack of them.
template <class Score>
[[gnu::always_inline]] inline Index best_place(Index count, double threshold, Score score) {
  Pack best = simd::splat(threshold), where = simd::splat(-1.0), place = lane_numbers();
  for (Index i = 0; i < count; i += kPack, place += kPack) {
    const Pack own = score(i, place);
    where = own > best ? place : where;
    best = simd::max(own, best);
  }
  const double top = simd::largest(best);
  if (!(top > threshold)) return -1;
  return static_cast<Index>(simd::smallest(best == top ? where : simd::splat(kInfinity)));
}

}  // namespace

Dual::Dual(const Model& model) : model_(model) {
  storage_.assign(model.count + 8 * model.width, 0);
  double* next = storage_;
  for (double** array :
       {&duals_, &least_, &most_, &length_, &image_, &direction_, &work_, &other_, &priority_}) {
    *array = next;
    next += model.width;
  }
  seeds_.reserve(model.count);
  held_.reserve(model.size);
}

double Dual::factorise(const double* pull) {
  pull_ = pull;
  culprit_ = -1;
  give_ = 1;
  for (Index j = 0; pull != nullptr && j < model_.size; ++j) {
    const double give = model_.unit[j] * model_.unit[j] / (model_.hessian[j][j] + pull[j]);
    give_ = j == 0 ? give : std::max(give_, give);
  }
  if (pull == nullptr && version_ == model_.hessian_version) return share_;
  version_ = pull == nullptr ? model_.hessian_version : -1;
  Table& matrix = ldl_.prepare(model_.size);
  for (Index i = 0; i < model_.size; ++i) {
    for (Index j = i / kPack * kPack; j < model_.width; j += kPack) {
      store(matrix[i] + j, load(model_.hessian[i] + j));
    }
    if (pull != nullptr) matrix[i][i] += pull[i];
  }
  share_ = ldl_.factorise(model_.size);
  if (share_ > 0) ldl_.invert(root_);
  return share_;
}

void Dual::apply_hessian(const double* v, double* out) const {
  for (Index j = 0; j < model_.width; j += kPack) {
    store(out + j, pull_ == nullptr ? Pack{} : load(pull_ + j) * load(v + j));
  }
  add_rows(model_.hessian, 0, model_.size, v, out);
}

// With c the constraint's normal, the image is (N c, Z c) and the direction is Z'Z c. A unit rise
// of its dual moves x by -direction, the held duals by -N c, and its value by -|Z c|^2, the
// curvature.
double Dual::find_direction(Index i) {
  const Index size = model_.size, width = model_.width;
  if (i < width) {
    const double* column = (*basis_)[0] + i;
#pragma GCC unroll 4
    for (Index k = 0; k < size; ++k) image_[k] = column[k * width];
  } else {
    multiply(*basis_, size, model_.row(i), image_);
  }
  clear(direction_, width);
  add_rows(*basis_, held_.size(), size, image_, direction_);
  Pack total{};
  const auto held = static_cast<double>(held_.size());
  for (Index k = held_.size() / kPack * kPack; k < width; k += kPack) {
    const Pack part = lane_numbers() + static_cast<double>(k) >= held ? load(image_ + k) : Pack{};
    total += part * part;
  }
  return simd::sum(total);
}

bool Dual::is_dependent(Index i, double curvature, double tolerance) const {
  const double length = model_.length[i];
  const double noise = kNoise * kNoise * give_ / share_;
  const double least = std::max(tolerance * tolerance * std::min(give_, 1.0), noise);
  return !(curvature > least * length * length);
}

// A reflection turns Z until only its first row changes the constraint. That row joins N.
void Dual::add(Index i, double curvature, const Point& point) {
  const Index place = held_.size(), width = model_.width;
  if (basis_ == &root_) {
    changed_.reshape(model_.size, model_.size);
    copy(root_[0], changed_[0], padded(model_.size) * width);
    basis_ = &changed_;
  }
  const double first = image_[place], norm = -std::copysign(std::sqrt(curvature), first);
  const double scale = 1 / (curvature - norm * first), inverse = 1 / curvature;
  double* row = (*basis_)[place];
  for (Index j = 0; j < width; j += kPack) {
    const Pack direction = load(direction_ + j);
    store(work_ + j, (direction - norm * load(row + j)) * scale);
    store(row + j, direction * inverse);
  }
  subtract_outer(*basis_, 0, place, image_, row);
  subtract_outer(*basis_, place + 1, model_.size, image_, work_);
  held_.push(i);
  priority_[i] = 0;
  duals_[place] = point.dual[i];
  least_[place] = point.least[i];
  most_[place] = point.most[i];
  length_[place] = model_.length[i];
}

// The constraint's row of N joins Z, and the other rows of N are made conjugate to it. If its dual
// is beyond the slope that it gets, the excess moves x along that row.
void Dual::drop(Index place, bool upwards, Point& point) {
  const Index i = held_[place], last = held_.size() - 1, width = model_.width;
  point.release(i, model_.pieces[i], upwards);
  priority_[i] = model_.inverse_length[i];
  copy((*basis_)[place], direction_, width);
  apply_hessian(direction_, work_);
  multiply(*basis_, held_.size(), work_, other_);
  const double inverse = 1 / other_[place], step = (duals_[place] - point.dual[i]) * inverse;
  add_multiple(step, direction_, point.value, width);
  add_multiple(-step, other_, duals_, padded(held_.size()));

  if (place != last) copy((*basis_)[last], (*basis_)[place], width);
  for (double* array : {duals_, least_, most_, length_, other_}) array[place] = array[last];
  held_.remove(place);
  set_multiple(inverse, direction_, work_, width);
  subtract_outer(*basis_, 0, last, other_, work_);
  set_multiple(std::sqrt(inverse), direction_, (*basis_)[last], width);
}

void Dual::seed(Point& point) {
  basis_ = &root_;
  copy(model_.inverse_length, priority_, model_.count);
  held_.clear();
  const double tolerance = std::max(1e-7, 256 * model_.eps);
  seeds_.clear();
  list_where(model_.end(), seeds_, [&](Index i) { return point.are_held(i); });
  for (const bool equations : {true, false}) {
    for (const Index i : seeds_) {
      const Pieces& pieces = model_.pieces[i];
      if ((pieces.lower == pieces.upper) != equations) continue;
      const double curvature = held_.size() < model_.size ? find_direction(i) : 0;
      if (is_dependent(i, curvature, tolerance)) {
        point.let_go(i, pieces);
      } else {
        add(i, curvature, point);
      }
    }
  }
}

// dx = N'change + Z'Z force, with `change` by place. The duals' step, N (force - H dx), is left in
// `image_`.
void Dual::solve_in_places(const double* force, const double* change, double* dx) {
  const Index width = model_.width;
  multiply(*basis_, model_.size, force, image_);
  copy(change, image_, held_.size());
  clear(dx, width);
  add_rows(*basis_, 0, model_.size, image_, dx);
  if (held_.size() == 0) return;
  apply_hessian(dx, work_);
  for (Index j = 0; j < width; j += kPack) store(work_ + j, load(force + j) - load(work_ + j));
  multiply(*basis_, held_.size(), work_, image_);
}

void Dual::solve(const double* load, double* step) {
  const Index width = model_.width;
  for (Index k = 0; k < held_.size(); ++k) other_[k] = held_[k] < width ? 0 : load[held_[k]];
  clear(step + width, model_.count - width);
  solve_in_places(load, other_, step);
  for (Index k = 0; k < held_.size(); ++k) step[held_[k]] = held_[k] < width ? 0 : image_[k];
}

void Dual::move_to_face(const double* linear, Point& point) {
  const Index width = model_.width;
  for (Index k = 0; k < held_.size(); ++k) {
    other_[k] = point.floor[held_[k]];
    point.dual[held_[k]] = 0;
  }
  for (Index j = 0; j < width; j += kPack) {
    store(direction_ + j, -(load(linear + j) + load(point.dual + j)));
  }
  for (Index i = width; model_.has_kinks && i < model_.end(); ++i) {
    if (point.dual[i] != 0) add_multiple(-point.dual[i], model_.row(i), direction_, width);
  }
  solve_in_places(direction_, other_, point.value);
  copy(image_, duals_, held_.size());
  while (held_.size() > 0) {
    const auto held = static_cast<double>(held_.size());
    const Index worst = best_place(held_.size(), 0, [&](Index k, Pack place) {
      const Pack dual = load(duals_ + k);
      const Pack excess = simd::max(load(least_ + k) - dual, dual - load(most_ + k));
      return place < held ? excess * load(length_ + k) : Pack{};
    });
    if (worst < 0) break;
    drop(worst, duals_[worst] > most_[worst], point);
  }
}

Index Dual::most_violated(Point& point) {
  const Index width = model_.width;
  multiply(model_.rows, model_.height, point.value, point.value + width);
  const double noise = kSlack * max_norm(point.value, model_.unit, width);
  return best_place(model_.count, noise, [&](Index i, Pack /*place*/) {
    const Pack value = load(point.value + i);
    return simd::max(load(point.floor + i) - value, value - load(point.ceiling + i)) *
           load(priority_ + i);
  });
}

bool Dual::satisfy(Index i, Point& point) {
  const Index width = model_.width;
  const Pieces& pieces = model_.pieces[i];
  const bool rising = point.value[i] > point.ceiling[i];
  const double sign = rising ? 1 : -1, at = rising ? point.ceiling[i] : point.floor[i];
  const double end = rising ? pieces.slope_above(at) : pieces.slope_below(at);
  const double slope = point.dual[i], noise = kNoise * model_.length[i];
  double gap = sign * (point.value[i] - at);

  while (steps_left_-- > 0) {
    const double curvature = find_direction(i);
    const bool dependent = is_dependent(i, curvature, 16 * model_.eps);
    if (dependent && point.dual[i] == slope) {
      // The held constraints decide its value. If it misses by their rounding, let it be.
      const double size = max_norm(point.value, model_.unit, width) * model_.length[i];
      if (gap <= std::max(kNoise, model_.eps) * size) {
        priority_[i] = 0;
        return true;
      }
    }
    // The held dual that reaches an end first has the highest rate over its room.
    const auto held = static_cast<double>(held_.size());
    const double full = dependent ? kInfinity : gap / curvature;
    const double own = sign * (end - point.dual[i]);
    double step = std::min(full, own);
    const auto room = [&](Index k, Pack rate) {
      const Pack dual = load(duals_ + k);
      return simd::max(rate > 0 ? dual - load(least_ + k) : load(most_ + k) - dual, Pack{});
    };
    const Index blocking = best_place(held_.size(), 1 / step, [&](Index k, Pack place) {
      const Pack rate = sign * load(image_ + k), speed = simd::abs(rate);
      return (place < held) & (speed * load(length_ + k) > noise) ? speed / room(k, rate) : Pack{};
    });
    if (blocking >= 0) {
      const double rate = sign * image_[blocking];
      const double limit = rate > 0 ? least_[blocking] : most_[blocking];
      step = std::max((duals_[blocking] - limit) / rate, 0.0);
    }
    if (!(step < kInfinity)) {
      culprit_ = i;
      point.dual[i] = slope;
      return false;
    }

    point.dual[i] += sign * step;
    add_multiple(-sign * step, image_, duals_, padded(held_.size()));
    if (!dependent) {
      add_multiple(-sign * step, direction_, point.value, width);
      gap = std::max(gap - step * curvature, 0.0);
    }
    if (blocking >= 0) {
      drop(blocking, sign * image_[blocking] < 0, point);
      continue;
    }
    point.hold(i, pieces, at);
    if (own < full) {
      point.release(i, pieces, rising);
    } else {
      add(i, curvature, point);
    }
    return true;
  }
  point.dual[i] = slope;
  return false;
}

bool Dual::minimise(const double* linear, Point& point) {
  culprit_ = -1;
  steps_left_ = 8 * (model_.size + model_.height) + 32;
  move_to_face(linear, point);
  bool going = true;
  while (going) {
    const Index i = most_violated(point);
    if (i < 0) break;
    going = satisfy(i, point);
  }
  for (Index k = 0; k < held_.size(); ++k) point.dual[held_[k]] = duals_[k];
  return going && all_finite(point.value, model_.width);
}

}  // namespace jaxcd::dense
