// Which method is tried when. Each is made on first use, and each answer passes the same test.
//
// 1. Block pivoting, where a good guess of the face is cheap: without rows, with equations alone,
//    or from a start near the answer.
// 2. The dual method, for a definite Hessian.
// 3. The dual method again with a pull towards the last point, which makes any Hessian definite.
//    A few such proximal steps find the face.
// 4. The primal method, from wherever the others stopped.
#pragma once

#include <optional>

#include "dense/dual.h"
#include "dense/pivoting.h"
#include "dense/primal.h"

namespace jaxcd::dense {

class Engine {
 public:
  explicit Engine(const Model& model) : point(model), model_(model) {}

  // Unless the set is empty, the point ends evaluated, with all of its duals.
  Status minimise(const double* start);

  // Solve on the point's face. See FaceSystem.
  bool solve_on_face();

  Point point;

 private:
  bool place_start(const double* start);
  bool is_trusted();
  void snap_to_breaks();
  void snap_to_kinks();
  bool proximal_steps(const double* start, bool& nearly_feasible);
  void choose_pull(const double* start);
  bool solve_exactly();

  template <class Method>
  Method& made(std::optional<Method>& method) {
    if (!method) method.emplace(model_);
    return *method;
  }

  const Model& model_;
  std::optional<Pivoting> pivoting_;
  std::optional<Dual> dual_;
  std::optional<Primal> primal_;
  std::optional<Exact> exact_;
  Array<double> work_, pull_, linear_;
  Table relations_;
};

}  // namespace jaxcd::dense
