// Iterative refinement of K v = target, until each equation holds to the rounding of its own terms.
#pragma once

#include "sparse/system.h"

namespace jaxcd::sparse {

inline constexpr double kSharpShare = 1e-6;

class Refinement {
 public:
  explicit Refinement(System& system) : system_(system) {}

  // The right-hand side, and the size of the terms that it came from.
  Reals target, target_terms;

  // Start from v. The system's `extra` must be 0 or infinite.
  void begin(const Reals& v);

  // Correct v once, with the system's factor.
  void step(Reals& v);

  // A plain correction that also takes in residuals down to `kSharpShare` of the floor.
  void step_below_floor(Reals& v);

  // K v and |K||v|, for all items.
  const Reals& product() const { return product_; }
  const Reals& terms() const { return terms_; }

  // The largest terms, and the largest residual, of any equation.
  double scale() const { return scales_.overall(); }
  double first_scale() const { return first_scale_; }
  double worst_residual() const { return std::max(worst_[0], worst_[1]); }
  double worst_of_entries() const { return worst_[0]; }

  // The largest residual of an equation over what it may keep.
  double error() const { return error_; }

  // The same among the equations whose terms are more than noise.
  double error_above_noise() const { return error_above_noise_; }

  // Whether each residual is within the rounding of the largest terms of its kind.
  bool is_down_to_rounding() const { return down_to_rounding_; }

  // The factor by which the last step reduced the residual.
  double contraction() const { return contraction_; }
  bool is_slow() const;
  bool is_over() const;

 private:
  void find_scales();
  void measure(const Reals& v, double floor_share = 1);

  System& system_;
  Reals product_, terms_, residual_, weights_;
  Scales scales_;
  double norms_[2] = {};
  double worst_[2] = {};
  double first_scale_ = 0;
  double error_ = 0;
  double error_above_noise_ = 0;
  double contraction_ = 0;
  int steps_ = 0;
  int idle_ = 0;
  bool down_to_rounding_ = false;
  bool closely_ = false;
};

}  // namespace jaxcd::sparse
