// The linear system of a face, for derivatives. core/problem.h states it.
#pragma once

#include "sparse/refinement.h"

namespace jaxcd::sparse {

class FaceSystemSolver {
 public:
  explicit FaceSystemSolver(Threads& threads) : whole_(threads), rows_(threads) {}

  // K in the caller's units, with the shift and the softness on its diagonal. Fill it, then
  // prepare().
  Model& model() { return whole_.model; }

  // `takes_part` is true for free entries, active rows and squares.
  void prepare(const std::vector<bool>& takes_part);

  // From the right-hand side to the solution, both in the caller's units. It does not depend on
  // earlier calls.
  bool solve(Reals& v);

 private:
  // A system that is solved under one regularisation after another, until one leaves only rounding.
  struct Equations {
    explicit Equations(Threads& threads) : system(threads), refinement(system) {}

    void attach(const std::vector<bool>& takes_part);
    void factor(int wanted);
    bool solve(Reals& v);

    Model model;
    System system;
    Refinement refinement;
    Reals damping, first;
    int level = -1;
  };

  bool is_hard(Index k) const;
  bool rows_may_be_dependent();
  void prepare_rows();
  bool part_outside_range(Reals& c);

  Equations whole_, rows_;
  bool dependent_ = false;
  Reals lengths_;  // squared, of each hard row on the free entries, in the caller's units
  Reals part_;
};

}  // namespace jaxcd::sparse
