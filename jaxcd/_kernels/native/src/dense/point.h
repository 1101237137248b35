// A point, its multipliers and its face, and the test of whether they are optimal.
#pragma once

#include "dense/model.h"

namespace jaxcd::dense {

// Each constraint is either held at a break of its cost, where its multiplier may lie anywhere
// between the slopes on the two sides, or on a piece between two breaks, where its multiplier is
// the slope. So optimality reads the same for all: floor <= value <= ceiling, least <= dual <=
// most, and the gradient of f plus each normal times its dual is 0.
class Point {
 public:
  explicit Point(const Model& model);

  bool is_held(Index i) const { return floor[i] == ceiling[i]; }

  MaskOf<Pack> are_held(Index first) const { return load(floor + first) == load(ceiling + first); }

  void hold(Index i, const Pieces& pieces, double at) {
    floor[i] = ceiling[i] = at;
    least[i] = pieces.slope_below(at);
    most[i] = pieces.slope_above(at);
  }

  // Put it on the piece above the kink, or on the one below.
  void put_on_piece(Index i, const Pieces& pieces, bool above) {
    floor[i] = above ? pieces.kink : pieces.lower;
    ceiling[i] = above ? pieces.upper : std::min(pieces.kink, pieces.upper);
    dual[i] = least[i] = most[i] = above ? pieces.right : pieces.left;
  }

  // Move a held constraint to the piece on one side, which must exist.
  void release(Index i, const Pieces& pieces, bool upwards) {
    put_on_piece(i, pieces, upwards ? floor[i] >= pieces.kink : floor[i] > pieces.kink);
  }

  // Release it to either side, unless it is an equation. That stays held, with no multiplier.
  void let_go(Index i, const Pieces& pieces) {
    put_on_piece(i, pieces, floor[i] > pieces.kink);
    if (pieces.lower == pieces.upper) hold(i, pieces, pieces.lower);
  }

  // Find the face from the values. A constraint is held if it is past a limit or on a break. A row
  // is also held within `reach` of a break, in equilibrated units, or within its rounding.
  void find_face(double reach);
  // Hold only the equations, and put all else on its first piece.
  void clear_face();

  // Compute the values of the rows, and the residual of the gradient without the entries' duals.
  // Least squares goes through A if asked, which is slower than through H and more accurate.
  void evaluate(bool through_design);
  void evaluate_gradient(bool through_design);
  void evaluate_rows();

  // Move x and the duals of the rows into their ranges. True if any moved.
  bool clamp();
  // Give each entry the dual in its range that best cancels the residual.
  void balance_entries();

  // After evaluate(). Each equation must hold to `tolerance` of its own terms.
  bool is_stationary(double tolerance) const;
  bool is_feasible(double tolerance) const;

  // After evaluate(), and for least squares through A.
  double objective() const;

  const Model& model;
  double* value;  // x, then C x - softness dual
  double *dual, *floor, *ceiling, *least, *most;
  double* residual;          // of each entry: grad f + C' dual
  double* terms;             // the sum of the sizes of the terms of each residual, then |C||x|
  double energy_terms = 0;   // |x|'|H||x|, or its like through A
  double energy = 0;         // x'Hx
  double* misfit = nullptr;  // weights (A x - b)

 private:
  Array<double> storage_;
  double* misfit_terms_ = nullptr;
  double squares_ = 0;
  List nonzero_;
};

}  // namespace jaxcd::dense
