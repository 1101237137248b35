#include "dense/saddle.h"

namespace jaxcd::dense {

Saddle::Saddle(const Model& model) : model_(model) {
  free_.reserve(model.size);
  face_.assign(model.count / kPack, 0);
  held_.reserve(model.height);
  kept_.reserve(model.height);
  folded_.reserve(model.height);
  work_.reserve(model.count + kPanel);
}

bool Saddle::is_factorised(const Point& point) const {
  bool same = version_ == model_.version && model_.shift == nullptr && model_.softness == nullptr;
  for (Index i = 0; same && i < model_.count; i += kPack) {
    same = face_[i / kPack] == simd::bits(point.are_held(i));
  }
  return same;
}

double Saddle::factorise(const Point& point, bool fold) {
  if (is_factorised(point)) return share_;
  version_ = model_.shift == nullptr && model_.softness == nullptr ? model_.version : -1;
  for (Index i = 0; i < model_.count; i += kPack) face_[i / kPack] = simd::bits(point.are_held(i));
  return share_ = factorise_anew(point, fold);
}

double Saddle::factorise_anew(const Point& point, bool fold) {
  free_.clear();
  kept_.clear();
  folded_.clear();
  Index hard = 0;
  list_where(model_.size, free_, [&](Index j) { return ~point.are_held(j); });
  held_.clear();
  list_where(model_.height, held_, [&](Index i) { return point.are_held(model_.width + i); });
  for (const Index i : held_) {
    const bool soft = model_.softness != nullptr && model_.softness[i] > 0;
    (soft && fold ? folded_ : kept_).push(i);
    hard += soft ? 0 : 1;
  }
  const Index free = free_.size(), kept = kept_.size();
  if (hard > free) return 0;

  Table& matrix = ldl_.prepare(free + kept);
  const Index* entries = free_.begin();
  for (Index a = 0; a < free; ++a) {
    const double* from = model_.hessian[entries[a]];
    double* to = matrix[a];
    if (free == model_.size) {
      for (Index b = a / kPack * kPack; b < free; b += kPack) store(to + b, load(from + b));
    } else {
#pragma GCC unroll 4
      for (Index b = a; b < free; ++b) to[b] = from[entries[b]];
    }
    if (model_.shift != nullptr) to[a] += model_.shift[entries[a]];
  }
  if (folded_.size() > 0) fold_rows(matrix);
  for (Index k = 0; k < kept; ++k) {
    const double* from = model_.rows[kept_[k]];
    double* to = matrix[0] + free + k;
    const Index width = matrix.width();
#pragma GCC unroll 4
    for (Index a = 0; a < free; ++a) to[a * width] = from[entries[a]];
    if (model_.softness != nullptr) matrix[free + k][free + k] = -model_.softness[kept_[k]];
  }
  return ldl_.factorise(free);
}

// A soft row has dy = (c'dx - change) / softness, and so adds c c' / softness to the Hessian.
void Saddle::fold_rows(Table& matrix) {
  const Index free = free_.size(), count = folded_.size();
  gathered_.reshape_zeroed(count, free + kPanel);
  factors_.reserve(count * kPanel);
  for (Index k = 0; k < count; ++k) {
    const double* from = model_.rows[folded_[k]];
    for (Index a = 0; a < free; ++a) gathered_[k][a] = from[free_[a]];
    work_[k] = -1 / model_.softness[folded_[k]];
  }
  for (Index a = 0; a < free; a += kPanel) {
    for (Index k = 0; k < count; ++k) {
      for (Index r = 0; r < kPanel; ++r) factors_[k * kPanel + r] = work_[k] * gathered_[k][a + r];
    }
    subtract_product(gathered_, {factors_, kPanel, 0, count, a / kPack * kPack, padded(free)},
                     matrix, a);
  }
}

void Saddle::solve(const double* load, double* step) {
  const Index width = model_.width, free = free_.size();
  const double *force = load, *change = load + width;
  if (folded_.size() > 0) {
    copy(load, step, width);
    for (const Index i : folded_) {
      add_multiple(change[i] / model_.softness[i], model_.rows[i], step, width);
    }
    force = step;
  }
  clear(work_, ldl_.width());
  for (Index a = 0; a < free; ++a) work_[a] = force[free_[a]];
  for (Index k = 0; k < kept_.size(); ++k) work_[free + k] = change[kept_[k]];
  ldl_.solve(work_);
  clear(step, model_.count);
  for (Index a = 0; a < free; ++a) step[free_[a]] = work_[a];
  for (Index k = 0; k < kept_.size(); ++k) step[width + kept_[k]] = work_[free + k];
  for (const Index i : folded_) {
    step[width + i] = (dot(model_.rows[i], step, width) - change[i]) / model_.softness[i];
  }
}

}  // namespace jaxcd::dense
