// The part of NullSpace that involves the Hessian: telling curved steps from flat ones.
#include "dense/null_space.h"

namespace jaxcd::dense {

// Each image is H times its step. The step with the most curvature for its length goes first.
void NullSpace::split_by_hessian() {
  matrix_.reshape_zeroed(size_, size_);
  for (Index a = 0; a < size_; ++a) {
    if (a < free_.size()) gather(model_.hessian[free_[a]], matrix_[a]);
    matrix_[a][a] += diagonal_[a];
    curved_unit_[a] = max_norm(matrix_[a], inverse_unit_, width_) > 0 ? unit_[a] : 0;
  }
  images_.reshape_zeroed(size_ - rank_, size_);
  for (Index k = rank_; k < size_; ++k) {
    for (Index a = 0; a < size_; ++a) {
      if (steps_[k][a] != 0) add_multiple(steps_[k][a], matrix_[a], images_[k - rank_], width_);
    }
  }
  // Rounding H changes the curvature by a share of its diagonal terms. Rounding the step may give a
  // little of a curved entry to a step that should have none.
  const double share = 2 * model_.eps + 32 * kEps, stray = 0x1p-86;
  for (Index a = 0; a < width_; ++a) {
    noise_[a] = unit_[a] * std::sqrt(curved_unit_[a] > 0 ? share : stray);
  }
  for (Index next = rank_; next < size_; ++next) {
    Index pivot = -1;
    double best = 1;
    for (Index k = next; k < size_; ++k) {
      const double curvature = dot(steps_[k], images_[k - rank_], width_);
      const double score = curvature / squared_norm(steps_[k], noise_, width_);
      if (score > best) {
        best = score;
        pivot = k;
        curvature_[next] = curvature;
      }
    }
    if (pivot < 0) break;
    double* image = images_[next - rank_];
    swap_steps(pivot, next);
    if (pivot != next) std::swap_ranges(image, image + width_, images_[pivot - rank_]);
    for (Index k = next + 1; k < size_; ++k) {
      subtract_step(k, dot(steps_[k], image, width_) / curvature_[next], next);
    }
    ++curved_count_;
  }
}

// Zero what is only rounding in the image of step k. False if the data's rounding could explain
// all.
bool NullSpace::clean_image(Index k) {
  const Index samples = padded(model_.samples);
  const double* step = steps_[k];
  double* image = images_[k - rank_];
  multiply(matrix_, model_.samples, step, wide_, wide_terms_);
  for (Index a = 0; a < width_; ++a) wide_terms_[samples + a] = std::abs(image[samples + a]);
  const double stray = 64 * kEps * max_norm(step, unit_, width_);
  MaskOf<Pack> curved{};
  for (Index i = 0; i < images_.width(); i += kPack) {
    const Pack value = load(image + i), terms = load(wide_terms_ + i);
    const Pack noise = 2 * model_.eps * terms + stray * load(sample_length_ + i);
    curved |= simd::abs(value) > noise;
    store(image + i, simd::abs(value) <= 16 * kEps * terms ? Pack{} : value);
  }
  return simd::any(curved);
}

// Each image is sqrt(weights) A times its step, followed by sqrt(diagonal) times it.
void NullSpace::split_by_design() {
  const Index samples = padded(model_.samples), length = samples + width_;
  matrix_.reshape_zeroed(model_.samples, size_);
  for (Index i = 0; i < model_.samples; ++i) {
    gather(model_.design[i], matrix_[i]);
    set_multiple(std::sqrt(model_.weights[i]), matrix_[i], matrix_[i], width_);
    sample_length_[i] = max_norm(matrix_[i], inverse_unit_, width_);
  }
  gather(model_.ridge, row_);
  for (Index a = 0; a < width_; ++a) {
    diagonal_[a] = std::sqrt(diagonal_[a] + row_[a]);
    sample_length_[samples + a] = diagonal_[a] * inverse_unit_[a];
    const bool in_design = a < free_.size() && model_.hessian[free_[a]][free_[a]] > 0;
    curved_unit_[a] = in_design || diagonal_[a] > 0 ? unit_[a] : 0;
  }
  images_.reshape_zeroed(size_ - rank_, length);
  for (Index k = rank_; k < size_; ++k) {
    double* image = images_[k - rank_];
    multiply(matrix_, model_.samples, steps_[k], image);
    for (Index a = 0; a < size_; ++a) image[samples + a] = diagonal_[a] * steps_[k][a];
  }
  const auto move_step = [&](Index from, Index to) {
    if (from == to) return;
    swap_steps(from, to);
    std::swap_ranges(images_[to - rank_], images_[to - rank_] + length, images_[from - rank_]);
  };

  Index next = rank_;
  for (Index end = size_; next < end;) {
    Index pivot = next;
    double best = 0;
    for (Index k = next; k < end; ++k) {
      const double* image = images_[k - rank_];
      const double score = max_norm(image, image, length) / squared_norm(steps_[k], unit_, width_);
      if (score > best) {
        best = score;
        pivot = k;
      }
    }
    if (!clean_image(pivot)) {
      move_step(pivot, --end);
      continue;
    }
    move_step(pivot, next);
    const double* image = images_[next - rank_];
    const auto smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
    const Index row = std::max_element(image, image + length, smaller) - image;
    for (Index k = next + 1; k < end; ++k) {
      subtract_step(k, images_[k - rank_][row] / image[row], next);
    }
    ++next;
  }
  curved_count_ = next - rank_;
  for (Index pivot = rank_; pivot < next; ++pivot) {
    const double* image = images_[pivot - rank_];
    curvature_[pivot] = dot(image, image, length);
    for (Index k = pivot + 1; k < next; ++k) {
      subtract_step(k, dot(images_[k - rank_], image, length) / curvature_[pivot], pivot);
    }
  }
}

// Add to `move_` the multiple of each curved step that minimises along it.
void NullSpace::add_curved_steps(const double* force, double* misfit) {
  const Index end = rank_ + curved_count_, samples = padded(model_.samples);
  if (!through_design_) {
    for (Index k = rank_; k < end; ++k) {
      const double fall = dot(steps_[k], force, width_) - dot(images_[k - rank_], move_, width_);
      add_multiple(fall / curvature_[k], steps_[k], move_, width_);
    }
    return;
  }
  multiply(matrix_, model_.samples, move_, wide_);
  add_multiple(1, misfit, wide_, samples);
  for (Index a = 0; a < width_; ++a) wide_[samples + a] = diagonal_[a] * move_[a];
  // The second pass removes the rounding that the first leaves in the misfit of heavy rows.
  for (int pass = 0; pass < 2; ++pass) {
    for (Index k = rank_; k < end; ++k) {
      const double* image = images_[k - rank_];
      const double fall = dot(steps_[k], force, width_) - dot(image, wide_, images_.width());
      add_multiple(fall / curvature_[k], steps_[k], move_, width_);
      add_multiple(fall / curvature_[k], image, wide_, images_.width());
    }
  }
  copy(wide_, misfit, samples);
}

// force -= (H + diag(shift)) step, on all entries. Least squares has the step in its misfit.
void NullSpace::subtract_curvature(const double* misfit, const double* step, double* force) {
  if (through_design_) {
    for (Index i = 0; i < model_.samples; ++i) wide_[i] = -std::sqrt(model_.weights[i]) * misfit[i];
    add_rows(model_.design, 0, model_.samples, wide_, force);
  }
  for (const Index j : free_) {
    if (model_.shift != nullptr) force[j] -= model_.shift[j] * step[j];
    if (through_design_) {
      force[j] -= model_.ridge[j] * step[j];
    } else if (step[j] != 0) {
      add_multiple(-step[j], model_.hessian[j], force, model_.width);
    }
  }
}

}  // namespace jaxcd::dense
