// The exact solve on a guessed face, and corrections of the guess.
//
// A face is a piece for each item. It makes the conditions of optimality linear: each item either
// has its unknown held, or gives an equation. Where they leave a choice, the solution nearest a
// given centre is taken. An interior point is a good centre, since its multipliers have the right
// signs.
#pragma once

#include "sparse/optimality.h"
#include "sparse/refinement.h"

namespace jaxcd::sparse {

inline constexpr Regularisation kFaceShares{1e-7, 1e-9, 1e-14};

class FaceSolver {
 public:
  FaceSolver(System& system, double tol)
      : system_(system), model_(system.model()), refinement_(system), optimality_(model_, tol) {}

  std::vector<Piece> face;

  // Set `face` to that of the point v. False if that face is plainly empty.
  bool take_face_of(const Reals& v);

  // Solve on the face, and move every item that has left its piece to the next. Repeat while fewer
  // and fewer move, for at most `limit` rounds. Returns the rounds taken. With `follow`, the
  // last rounds each start from the solution before, which is more accurate than the centre.
  int settle(const Reals& centre, int limit, bool follow = false);

  // Correct the multipliers of v, a point within rounding of the last solution, for its entries.
  void fit_multipliers(Reals& v);

  // The best point so far, and its error in the test of optimality.
  const Reals& best() const { return best_; }
  double best_error() const { return best_error_; }
  bool is_solved() const { return best_error_ <= 1; }

 private:
  void hold(const Reals& centre);
  Index refine(double damping, double spread, bool persist);
  Index solve_once();
  Index move_items(double margin);
  void test();
  void sharpen();

  System& system_;
  const Model& model_;
  Refinement refinement_;
  Optimality optimality_;
  Reals v_, candidate_, best_;
  double best_error_ = kInfinity;
  bool factored_ = false;  // for the last face
};

}  // namespace jaxcd::sparse
