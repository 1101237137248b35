#include "dense/pivoting.h"

#include "dense/refine.h"

namespace jaxcd::dense {
namespace {

constexpr int kMostSweeps = 6;
constexpr Index kLeastToShrink = 16;
constexpr double kMargin = 0.8;  // times the mean violation
constexpr int kPatience = 3;     // rounds that may pass without fewer changes than ever

}  // namespace

Pivoting::Pivoting(const Model& model) : model_(model), first_(model), later_(model) {
  work_.assign(2 * model.count, 0);
  changes_.reserve(model.count);
  origin_.reserve(model.width);
}

// A sweep costs far less than a factorisation, so they go on while the face still changes much.
void Pivoting::sweep(Point& point) {
  const Index width = model_.width, size = model_.size;
  double *x = point.value, *gradient = point.residual;
  const AllPieces all = model_.pieces;
  const double* length = model_.length;
  const bool has_kinks = model_.has_kinks;
  copy(model_.linear, gradient, width);
  for (Index j = 0; j < size; ++j) {
    if (x[j] != 0) add_multiple(x[j], model_.hessian[j], gradient, width);
  }
  for (int pass = 0; pass < kMostSweeps; ++pass) {
    Index changes = 0;
    for (Index j = 0; j < size; ++j) {
      const Pieces& pieces = all[j];
      const double* column = model_.hessian[j];
      if (!(column[j] > 0)) continue;
      const double inverse = length[j] * length[j], old = x[j];
      double next = old - gradient[j] * inverse;
      if (has_kinks) {
        next = std::min(next - pieces.left * inverse,
                        std::max(next - pieces.right * inverse, pieces.kink));
      }
      next = std::max(pieces.lower, std::min(pieces.upper, next));
      if (next == old) continue;
      x[j] = next;
      add_multiple(next - old, column, gradient, width);
      changes += static_cast<Index>((next == pieces.lower) | (next == pieces.upper) |
                                    (next == pieces.kink) | (old == pieces.lower) |
                                    (old == pieces.upper) | (old == pieces.kink));
    }
    if (changes <= size / 64) break;
  }
  point.find_face(0);
}

// Solves for the point itself and not for a step to it, so that it depends on the face alone.
bool Pivoting::solve_on_face(Point& point, bool fold) {
  const Index width = model_.width;
  double *force = work_, *step = work_ + model_.count, *x = point.value;
  if (saddle_->factorise(point, fold) < least_share(model_)) return false;

  MaskOf<Pack> shifted{};
  for (Index j = 0; j < width; j += kPack) {
    const Pack at = load(point.floor + j);
    const auto held = at == load(point.ceiling + j);
    store(x + j, held ? at : Pack{});
    store(force + j, load(model_.linear + j) + (held ? Pack{} : load(point.least + j)));
    shifted |= held & (at != 0);
  }
  const bool is_shifted = simd::any(shifted);
  if (is_shifted) add_rows(model_.hessian, 0, model_.size, x, force);
  for (const Index i : saddle_->held_rows()) {
    point.dual[width + i] = 0;
    force[width + i] = point.floor[width + i] - (is_shifted ? dot(model_.rows[i], x, width) : 0);
  }
  for (Index i = width; model_.has_kinks && i < model_.end(); ++i) {
    if (point.dual[i] != 0) add_multiple(point.dual[i], model_.row(i), force, width);
  }
  set_multiple(-1, force, force, width);
  saddle_->solve(force, step);
  take_step(step, 0, 0, point);
  return true;
}

// Gives the number of changes. What may be rounding is left to the refinement.
Index Pivoting::pivot(Point& point) {
  const Index width = model_.width;
  const double noise = 64 * kEps * max_norm(point.value, model_.unit, width);
  Index room = model_.size;
  changes_.clear();
  for (Index first = 0; first < model_.count; first += kPack) {
    const Pack value = load(point.value + first), length = load(model_.length + first);
    const Pack dual = first < width ? -load(point.residual + first) : load(point.dual + first);
    const Pack slack = first < width ? 4 * kEps * load(point.terms + first)
                                     : noise * load(model_.inverse_length + first);
    const Pack floor = load(point.floor + first), ceiling = load(point.ceiling + first);
    const Pack excess =
        simd::max(load(point.least + first) - dual, dual - load(point.most + first));
    const Pack outside = simd::max(floor - value, value - ceiling);
    const auto wrong = floor == ceiling ? excess > slack : outside > noise * length;
    changes_.push_bits(simd::bits(wrong), first);
    const unsigned held = simd::bits(floor == ceiling);
    room -= __builtin_popcount(held ^ simd::bits(wrong));
  }
  const Index count = changes_.size();
  // No more constraints can be held than there are entries. The least violated ones wait.
  for (; room < 0; ++room) {
    Index mildest = -1;
    double least = kInfinity;
    for (Index place = 0; place < changes_.size(); ++place) {
      const Index i = changes_[place];
      const double outside =
          std::max(point.floor[i] - point.value[i], point.value[i] - point.ceiling[i]);
      if (point.is_held(i) || !(outside * model_.inverse_length[i] < least)) continue;
      least = outside * model_.inverse_length[i];
      mildest = place;
    }
    if (mildest < 0) break;
    changes_.remove(mildest);
  }
  for (const Index i : changes_) {
    if (point.is_held(i)) {
      point.release(i, model_.pieces[i],
                    (i < width ? -point.residual[i] : point.dual[i]) > point.most[i]);
    } else {
      point.hold(i, model_.pieces[i],
                 point.value[i] > point.ceiling[i] ? point.ceiling[i] : point.floor[i]);
    }
  }
  return count;
}

// While many free entries are out of range, hold them without the cost of a gradient. Holding them
// pushes out others, so those nearest to a break are held too. False if it is time for pivot().
bool Pivoting::shrink(Point& point) {
  const Index width = model_.width, free = saddle_->free_entries();
  double* room = work_;
  Pack outside{};
  Index count = 0;
  for (Index j = 0; j < width; j += kPack) {
    const Pack x = load(point.value + j);
    const Pack own =
        simd::min(x - load(point.floor + j), load(point.ceiling + j) - x) * load(model_.unit + j);
    store(room + j, point.are_held(j) ? simd::splat(kInfinity) : own);
    count += __builtin_popcount(simd::bits(load(room + j) < 0));
    outside -= load(room + j) < 0 ? own : Pack{};
  }
  if (free < kLeastToShrink || 4 * count < free) return false;
  const double margin = kMargin * simd::sum(outside) / count;
  changes_.clear();
  list_where(model_.size, changes_, [&](Index j) { return load(room + j) < margin; });
  if (free - changes_.size() < 2 * model_.height + 2) return false;
  for (const Index j : changes_) {
    const double x = point.value[j], floor = point.floor[j], ceiling = point.ceiling[j];
    point.hold(j, model_.pieces[j], x - floor < ceiling - x ? floor : ceiling);
  }
  return true;
}

// The Hessian may be indefinite off the last face. A stationary point is no higher than a feasible
// origin if the curvature between them is not negative.
bool Pivoting::descends(const Point& point) {
  const Index width = model_.width;
  add_multiple(-1, point.value, origin_, width);
  clear(work_, width);
  add_rows(model_.hessian, 0, model_.size, origin_, work_);
  return dot(work_, origin_, width) >= 0;
}

bool Pivoting::minimise_on_face(Point& point, bool fold) {
  return solve_on_face(point, fold) && refine(*saddle_, point, work_);
}

bool Pivoting::minimise(Point& point, int most_rounds) {
  copy(point.value, origin_, model_.width);
  bool convex = model_.has_root(), shrinking = model_.height > 0 && model_.only_equations;
  Index fewest = model_.count + 1;
  for (int round = 0, patience = kPatience; round < most_rounds && patience >= 0; ++round) {
    saddle_ = round == 0 && !later_.is_factorised(point) ? &first_ : &later_;
    if (!solve_on_face(point, false)) return false;
    convex = convex || saddle_->free_entries() == model_.size;
    shrinking = shrinking && shrink(point);
    if (shrinking) continue;
    point.evaluate(false);
    const Index changes = pivot(point);
    if (changes > 0) {
      if (changes_.size() == 0) return false;
      patience = changes < fewest ? kPatience : patience - 1;
      fewest = std::min(fewest, changes);
      continue;
    }
    if (round > 0 && !convex && !descends(point)) return false;
    const double tolerance = fast_tolerance(model_);
    if (!model_.squares && !point.clamp() && point.is_stationary(tolerance) &&
        point.is_feasible(tolerance)) {
      return true;
    }
    return refine(*saddle_, point, work_);
  }
  return false;
}

}  // namespace jaxcd::dense
