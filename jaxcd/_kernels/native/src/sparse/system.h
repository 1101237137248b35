// The linear systems of a model: K with something added to its diagonal.
//
// What is factored is regularised, so that it is quasi-definite whatever the rank of P and C. A
// solve with it is a proximal step: where the system is singular it changes the unknowns least.
#pragma once

#include "sparse/model.h"

namespace jaxcd::sparse {

// How much is added to the diagonal, as shares of sizes that do not depend on the units.
struct Regularisation {
  double entries;     // of an entry's gradient over its value
  double rows;        // of a row's value over its multiplier
  double pivots;      // of the pivot that a row would have if its entries went before it
  double spread = 1;  // multiplies the part that follows an item's own terms
};

class System {
 public:
  explicit System(Threads& threads) : threads_(threads) {}

  // The model must outlive its use. The analysis is kept if the pattern is that of the last one.
  void attach(const Model& model);

  const Model& model() const { return *model_; }
  Threads& threads() const { return threads_; }
  double solves_per_factor() const { return ldl_->solves_per_factor(); }

  // What the last factorisation by shares added to the diagonal.
  const Reals& regularisation() const { return regularisation_; }

  // Added to the diagonal of an entry, and subtracted from that of a row. Infinity holds the
  // unknown where it is, and drops its equation.
  Reals& extra() { return extra_; }
  bool is_held(Index k) const { return extra_[k] == kInfinity; }

  // With the sizes taken at the point v, where |K||v| is `terms`.
  void factor(Regularisation shares, const Reals& v, const Reals& terms);

  // With `regularisation` itself, for each item.
  void factor(const Reals& regularisation);

  void solve(Reals& x);

  // Add to x a solution for `residual`, by a Krylov method that undoes the regularisation. It stops
  // when |weights * residual| has fallen by `reduction`, or stops falling.
  void solve_closely(Reals& residual, const Reals& weights, double reduction, int limit, Reals& x);

 private:
  Threads& threads_;
  const Model* model_ = nullptr;
  Pattern analysed_;
  Index analysed_entries_ = -1;
  std::unique_ptr<Ldl> ldl_;
  Reals extra_, diagonal_, terms_, regularisation_, noises_;
  std::vector<Reals> directions_, images_;
};

}  // namespace jaxcd::sparse
