#include "dense/null_space.h"

namespace jaxcd::dense {
namespace {

// to -= factor from, with 0 wherever all but the rounding cancels.
void subtract_cleanly(double factor, const double* from, double* to, Index width) {
  for (Index j = 0; j < width; j += kPack) {
    const Pack old = load(to + j), left = old - factor * load(from + j);
    store(to + j, simd::abs(left) <= 16 * kEps * simd::abs(old) ? Pack{} : left);
  }
}

}  // namespace

NullSpace::NullSpace(const Model& model) : model_(model) {
  free_.reserve(model.size);
  own_.reserve(model.count);
  for (List* list : {&held_, &independent_, &dependent_}) list->reserve(model.height);
  for (Array<double>* array : {&unit_, &inverse_unit_, &curved_unit_, &diagonal_, &curvature_,
                               &image_, &noise_, &row_, &move_, &force_}) {
    array->assign(model.count, 0);
  }
  for (Array<double>* array : {&wide_, &wide_terms_, &sample_length_}) {
    array->assign(padded(model.samples) + model.count, 0);
  }
}

void NullSpace::gather(const double* from, double* to) const {
  clear(to, width_);
  for (Index a = 0; a < free_.size(); ++a) to[a] = from[free_[a]];
}

void NullSpace::scatter(const double* from, double* to) const {
  clear(to, model_.width);
  for (Index a = 0; a < free_.size(); ++a) to[free_[a]] = from[a];
}

void NullSpace::factorise(const Point& point, bool curved) {
  curved_ = curved;
  through_design_ = curved && model_.has_root();
  for (List* list : {&free_, &held_, &independent_, &dependent_}) list->clear();
  for (Index j = 0; j < model_.size; ++j) free_.push_if(!point.is_held(j), j);
  for (const bool equations : {true, false}) {
    for (Index i = model_.width; i < model_.end(); ++i) {
      const Pieces& pieces = model_.pieces[i];
      if (point.is_held(i) && (pieces.lower == pieces.upper) == equations) held_.push(i);
    }
  }
  const auto softness = [&](Index i) {
    return model_.softness == nullptr ? 0 : model_.softness[i - model_.width];
  };
  size_ = free_.size();
  for (const Index i : held_) size_ += softness(i) > 0 ? 1 : 0;
  width_ = padded(size_);

  clear(diagonal_, width_);
  if (model_.shift != nullptr) gather(model_.shift, diagonal_);
  rows_.reshape_zeroed(held_.size(), size_);
  for (Index k = 0, extra = free_.size(); k < held_.size(); ++k) {
    gather(model_.row(held_[k]), rows_[k]);
    if (softness(held_[k]) == 0) continue;
    rows_[k][extra] = -std::sqrt(softness(held_[k]));
    diagonal_[extra++] = 1;
  }
  choose_units();

  steps_.reshape_zeroed(size_, size_);
  for (Index a = 0; a < size_; ++a) {
    steps_[a][a] = 1;
    own_[a] = a;
  }
  rank_ = curved_count_ = 0;
  for (Index k = 0; k < held_.size(); ++k) {
    const Index pivot = find_pivot(rows_[k]);
    if (pivot < 0) {
      dependent_.push(held_[k]);
      continue;
    }
    if (k != rank_) copy(rows_[k], rows_[rank_], width_);
    independent_.push(held_[k]);
    eliminate_row(pivot);
  }
  clear(curved_unit_, width_);
  if (curved) through_design_ ? split_by_design() : split_by_hessian();
}

void NullSpace::choose_units() {
  if (model_.shift == nullptr && model_.softness == nullptr) {
    gather(model_.unit, unit_);
    gather(model_.length, inverse_unit_);
    return;
  }
  clear(unit_, width_);
  for (Index a = 0; a < size_; ++a) {
    const double own = a < free_.size() ? model_.hessian[free_[a]][free_[a]] : 0;
    unit_[a] = std::sqrt(std::abs(own) + diagonal_[a]);
  }
  equilibrate(rows_, held_.size(), size_, unit_, inverse_unit_, noise_);
}

// Leaves in `image_` how each step changes the row, and gives the step to eliminate it with, or -1
// if it is dependent. The row is the sum of image[l] times independent row l, plus a remainder. The
// roundings of all those rows reach the remainder, and add as independent errors do.
Index NullSpace::find_pivot(const double* row) {
  multiply(steps_, size_, row, image_);
  for (Index j = 0; j < width_; j += kPack) store(noise_ + j, load(row + j) * load(row + j));
  for (Index l = 0; l < rank_; ++l) {
    if (image_[l] == 0) continue;
    for (Index j = 0; j < width_; j += kPack) {
      const Pack term = image_[l] * load(rows_[l] + j);
      store(noise_ + j, load(noise_ + j) + term * term);
    }
  }
  Index pivot = -1;
  double best = 0;
  for (Index k = rank_; k < size_; ++k) {
    if (image_[k] == 0) continue;
    Pack total{};
    for (Index j = 0; j < width_; j += kPack) {
      total += load(noise_ + j) * load(steps_[k] + j) * load(steps_[k] + j);
    }
    const double terms = std::sqrt(simd::sum(total)), size = std::abs(image_[k]);
    if (size <= 16 * kEps * terms) image_[k] = 0;
    const double score = size * inverse_unit_[own_[k]];
    if (size > (4 * model_.eps + 64 * kEps) * terms && score > best) {
      best = score;
      pivot = k;
    }
  }
  return pivot;
}

void NullSpace::swap_steps(Index a, Index b) {
  if (a == b) return;
  std::swap_ranges(steps_[a], steps_[a] + width_, steps_[b]);
  std::swap(own_[a], own_[b]);
}

void NullSpace::eliminate_row(Index pivot) {
  swap_steps(pivot, rank_);
  std::swap(image_[pivot], image_[rank_]);
  double* step = steps_[rank_];
  for (Index j = 0; j < width_; j += kPack) store(step + j, load(step + j) / image_[rank_]);
  for (Index k = 0; k < size_; ++k) {
    if (k != rank_ && image_[k] != 0) subtract_cleanly(image_[k], step, steps_[k], width_);
  }
  ++rank_;
}

// Both the step and its image, which is numbered from the first step that changes no row.
void NullSpace::subtract_step(Index from, double factor, Index pivot) {
  if (factor == 0) return;
  subtract_cleanly(factor, steps_[pivot], steps_[from], width_);
  subtract_cleanly(factor, images_[pivot - rank_], images_[from - rank_], images_.width());
}

bool NullSpace::is_independent(Index constraint) {
  if (constraint < model_.width) {
    clear(row_, width_);
    row_[std::lower_bound(free_.begin(), free_.end(), constraint) - free_.begin()] = 1;
  } else {
    gather(model_.row(constraint), row_);
  }
  return find_pivot(row_) >= 0;
}

void NullSpace::relation(Index constraint, double* weights) {
  gather(model_.row(constraint), row_);
  multiply(steps_, rank_, row_, image_, noise_);
  clear(weights, padded(model_.height));
  weights[constraint - model_.width] = 1;
  for (Index l = 0; l < rank_; ++l) {
    if (std::abs(image_[l]) > 16 * kEps * noise_[l]) {
      weights[independent_[l] - model_.width] = -image_[l];
    }
  }
}

Index NullSpace::flat(Index k, double* step) const {
  const Index place = rank_ + curved_count_ + k;
  scatter(steps_[place], step);
  return own_[place] < free_.size() ? free_[own_[place]] : -1;
}

double NullSpace::flat_noise(Index k) const {
  const double* step = steps_[rank_ + curved_count_ + k];
  return (16 * model_.eps + 0x1p-40) * max_norm(step, curved_unit_, width_) +
         64 * kEps * max_norm(step, unit_, width_);
}

void NullSpace::solve(double* load, double* misfit, double* step) {
  const Index width = model_.width;
  for (Index l = 0; l < rank_; ++l) image_[l] = load[independent_[l]];
  clear(move_, width_);
  add_rows(steps_, 0, rank_, image_, move_);
  gather(load, force_);
  if (curved_) add_curved_steps(force_, misfit);

  clear(step, model_.count);
  scatter(move_, step);
  if (curved_) subtract_curvature(misfit, step, load);
  gather(load, force_);
  for (Index a = free_.size(); a < size_; ++a) force_[a] = -move_[a];
  multiply(steps_, rank_, force_, image_);
  for (Index l = 0; l < rank_; ++l) {
    step[independent_[l]] = image_[l];
    add_multiple(-image_[l], model_.row(independent_[l]), load, width);
  }
}

}  // namespace jaxcd::dense
