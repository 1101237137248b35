// A Cholesky factor of the Hessian on a face, which follows the face as it changes.
#pragma once

#include "core/threads.h"
#include "large/subproblem.h"
#include "linalg/cholesky.h"

namespace jaxcd::large {

// One free entry of each section is its key. Every other free entry j is a member, and has the
// direction z = e_j - (c_j / c_key) e_key, or e_j outside a section. These span the face, and what
// is factorised is Z'(H + shift diag(scale^2)) Z. The shift is tiny, and lets H be singular: a
// solve then points mostly along the null space, if the objective falls there.
class FaceFactor {
 public:
  static constexpr Index kLargest = 12'000;

  explicit FaceFactor(Threads& threads) : threads_(threads) {}

  double shift() const { return shift_; }
  void raise_shift(double shift);

  // The work of `match` for a face of `size` directions that includes the present one.
  double cost(const Costs& costs, Index size) const;

  // Follow a change of the working set, in which entry j became place[j], or -1 if it left.
  void renumber(const Indices& place);

  // Factorise for the entries flagged in `face`. False if there are too many, or no shift helps.
  bool match(Subproblem& problem, const Flags& face);

  // out = Z (Z'H Z)^-1 Z'residual, on the face. Other entries are left alone.
  void solve(const Subproblem& problem, const double* residual, double* out);

 private:
  void clear();
  void drop(Subproblem& problem, const Flags& face);
  void replace_key(const Region& region, Index s);
  void erase(Index i);
  bool choose_keys(const Subproblem& problem, const Flags& face);
  bool append(Subproblem& problem, const Flags& face);
  void fill_reduced(Subproblem& problem, Index first, double* const* rows);

  Index key_of(const Region& region, Index j) const {
    return region.section[j] < 0 ? -1 : keys_[region.section[j]];
  }

  Threads& threads_;
  linalg::Cholesky factor_;
  double shift_ = 0x1p-38;
  Indices members_;  // in the factor's order
  Indices keys_;     // of each section, or -1
  Flags is_member_;
  Indices involved_;  // members and keys, for `fill_reduced`
  Indices place_;     // of each entry among those
  linalg::Buffer block_;
  std::vector<double*> block_rows_;
  Values scratch_;
};

}  // namespace jaxcd::large
