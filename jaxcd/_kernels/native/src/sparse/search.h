// The search for a minimiser of a model: the face of the start first, and then interior-point
// steps, with an exact solve whenever they seem to have found the face.
#pragma once

#include <memory>

#include "sparse/face.h"
#include "sparse/interior.h"

namespace jaxcd::sparse {

class Search {
 public:
  // The system must be attached to the model. A step is one factorisation.
  Search(Model& model, System& system, double tol, int max_steps)
      : system_(system), model_(model), faces_(system, tol), tol_(tol), max_steps_(max_steps) {}

  // `start` has an unknown for each item, within the bounds. True if that led to a minimiser.
  bool try_face_of(const Reals& start);

  // The same from a given face, on which the solution nearest `centre` is taken.
  bool try_face(const std::vector<Piece>& face, const Reals& centre);

  // Go on until there is a minimiser, or `patience` steps have brought no progress. It can be
  // called again.
  bool run(int patience);

  // Whether the best point is within epsilon^(2/3) of its own terms: enough once progress has
  // ended.
  bool is_nearly_solved() const;
  bool is_out_of_steps() const { return steps_ >= max_steps_; }
  int steps() const { return steps_; }

  // The point that did best in the test of optimality, or empty if none was tested.
  const Reals& best() const { return faces_.best(); }

  // The last interior point, or null.
  const Reals* iterate() const { return interior_ ? &interior_->point() : nullptr; }

  // Whether `start` was a minimiser already. It replaces the one found if it passes the test with
  // the same multipliers. Otherwise the two may differ by rounding.
  bool confirms_start(const Reals& start, Reals& minimiser);

 private:
  bool is_ripe() const;
  bool try_guess();
  bool zero_negligible_limits();

  System& system_;
  Model& model_;
  FaceSolver faces_;
  std::unique_ptr<Interior> interior_;
  double tol_;
  int max_steps_;
  int steps_ = 0;
  int interior_steps_ = 0;
  int attempts_ = 0;
  double tried_at_ = kInfinity;
  double least_ = kInfinity;
  bool ended_ = false;
};

// Steps enough for a search that the caller's limit does not bind.
inline constexpr int kAmpleSteps = 600;
inline constexpr int kShortPatience = 24;
inline constexpr int kLongPatience = 60;

}  // namespace jaxcd::sparse
