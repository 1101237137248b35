// K = U' D U without pivoting, for a symmetric K. U is unit upper triangular.
#pragma once

#include "dense/table.h"

namespace jaxcd::dense {

class Ldl {
 public:
  // A zeroed table, whose upper triangle the caller fills with K. The rest is ignored, if finite.
  Table& prepare(Index size);

  // The first `positive` pivots must be positive and the others negative. A pivot's share is its
  // size over that of the terms it was summed from. Gives the least share, or 0 on a wrong sign.
  double factorise(Index positive);

  // In place, on a vector of width() entries with zeros after the last.
  void solve(double* v);
  Index width() const { return upper_.width(); }

  // B = D^(-1/2) U^(-T), so that B K B' = I. Needs positive pivots.
  void invert(Table& out) const;

 private:
  // The part of U on a panel's own columns, which `upper_` holds as zeros.
  struct Corner {
    double u01, u02, u03, u12, u13, u23;
  };

  void eliminate_panel(Index i);

  Index size_ = 0;
  Table upper_;
  Array<Corner> corners_;
  Array<double> pivots_, inverses_, terms_, factors_;
};

}  // namespace jaxcd::dense
