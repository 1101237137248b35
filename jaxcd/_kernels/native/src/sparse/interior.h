// A primal-dual interior-point method, with Mehrotra's predictor and corrector. Its job is to find
// the face of the minimiser.
//
// A side is one limit of an item: sign (value - limit) + s = 0, with a slack s and a multiplier z,
// both positive. A kink is an upper limit that can be bought off at the price above - below: it has
// an excess t, so that value - limit + s - t = 0, and u = price - z is positive too. The method
// follows s z = t u = mu down to 0. An item's multiplier is below + sum(sign z).
#pragma once

#include "sparse/system.h"

namespace jaxcd::sparse {

class Interior {
 public:
  // Finds the first point, with one factorisation.
  explicit Interior(System& system);

  // False if the point could not be moved.
  bool step();

  const Reals& point() const { return v_; }

  // The face that the last step pointed to, and how many sides it judged otherwise than the one
  // before.
  void guess_face(std::vector<Piece>& face) const;
  Index changes() const { return changes_; }
  Index sides() const { return sides_; }

  // mu, and the larger of the two infeasibilities, each relative to the first point.
  double gap() const { return first_mu_ > 0 ? mu_ / first_mu_ : 0; }
  double infeasibility() const { return infeasibility_; }

  // Whether x or the multipliers have run away, as they do where there is no minimiser.
  bool has_run_away() const {
    return sizes_[0] > 1e5 * first_sizes_[0] || sizes_[1] > 1e8 * first_sizes_[1];
  }

  // The gap relative to the terms of the objective.
  double relative_gap() const { return relative_gap_; }

 private:
  static constexpr double kTiny = 1e-100;

  struct Lengths {
    double primal, dual;
  };

  void list_sides();
  double relax_springs();
  void place_pairs(double stretch);
  void measure();
  void factor();
  void find_direction(bool check);
  void check_direction();
  void recover_pairs();
  Lengths longest_steps() const;
  double mu_after(Lengths lengths) const;
  void judge_sides();
  Lengths correct_centrality(Lengths lengths, double mu);
  double value_of(Index k) const { return k < model_.entries ? v_[k] : product_[k]; }

  System& system_;
  const Model& model_;

  // The kinks are the first sides. Their pairs (t, u) follow the pairs (s, z) of all sides.
  Index kinks_ = 0;
  Index sides_ = 0;
  Index pairs_ = 0;
  Integers owner_;
  Reals sign_, limit_, gap_residual_, stiffness_, pull_;
  Reals s_, z_, ds_, dz_, inverse_s_, inverse_z_, aim_;
  std::vector<std::uint8_t> tight_;

  Reals v_, product_, terms_, dv_, d_product_, right_, residual_, item_stiffness_, item_pull_,
      d_value_, weights_;
  Reals saved_[4];
  double mu_ = 0;
  double first_mu_ = 0;
  double errors_[2] = {};  // of the entries' equations and of the rows'
  double first_errors_[2] = {};
  double sizes_[2] = {};  // of x and of the multipliers
  double first_sizes_[2] = {};
  double infeasibility_ = 1;
  double relative_gap_ = 1;
  Index changes_ = 0;
  int unchecked_ = 0;  // directions that may pass without a check, after a very accurate one
};

}  // namespace jaxcd::sparse
