// The system on a point's face, factorised directly:
//
//   (H + diag(shift)) dx + C'dy = force     on the free entries
//   C dx - softness dy          = change    on the held rows
//
// This is the fast way, for independent rows and a Hessian that is definite on the free entries.
#pragma once

#include "dense/ldl.h"
#include "dense/point.h"

namespace jaxcd::dense {

// A pivot below this share of its terms may be the rounding of a zero. The fast ways then decline.
inline double least_share(const Model& model) { return std::max(64 * model.eps, 1e-10); }

class Saddle {
 public:
  explicit Saddle(const Model& model);

  // Gives the least share of a pivot. With `fold`, soft rows are eliminated into the Hessian: the
  // matrix is then smaller, and definite more often, but less well conditioned.
  double factorise(const Point& point, bool fold);

  bool is_factorised(const Point& point) const;
  Index free_entries() const { return free_.size(); }
  // The rows that it holds, numbered from 0.
  const List& held_rows() const { return held_; }

  // `load` holds the force and then the change, numbered as constraints are. So does `step`, which
  // gets dx and then dy, with zeros off the face.
  void solve(const double* load, double* step);

 private:
  double factorise_anew(const Point& point, bool fold);
  void fold_rows(Table& matrix);

  const Model& model_;
  List free_, held_, kept_, folded_;
  Array<unsigned> face_;  // a bit for each constraint that is held
  Index version_ = -1;
  double share_ = 0;
  Ldl ldl_;
  Table gathered_;
  Array<double> work_, factors_;
};

}  // namespace jaxcd::dense
