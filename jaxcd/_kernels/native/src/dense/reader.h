// Fills a model from the caller's arrays. Matrices that the batch shares are read once.
#pragma once

#include <vector>

#include "dense/model.h"

namespace jaxcd::dense {

template <class T>
class Reader {
 public:
  // The Hessian and the rows. False if they are not finite.
  bool read_matrices(const Objective<T>& objective, const Domain<T>& domain, Model& model);

  // The arrays of another call may have the same addresses. Dense ones are then compared with the
  // model as they are read, and what was computed from them is kept if they are the same.
  void forget_addresses() { fresh_call_ = true; }

  // The linear term, the limits and the kinks. kConverged unless they alone show a failure.
  Status read_vectors(const Objective<T>& objective, const Domain<T>& domain, Model& model);

 private:
  void allocate(const Objective<T>& objective, const Domain<T>& domain, Model& model);
  // Both say whether anything may have changed.
  bool read_hessian(const Objective<T>& objective, Model& model);
  bool read_rows(const Domain<T>& domain, Model& model);
  void choose_units(Model& model);
  void form_gram(Model& model);
  bool read_linear(const Objective<T>& objective, Model& model);
  Status settle_zero_rows(Model& model);

  // The addresses that the model's arrays were read from.
  std::vector<const void*> sources_;
  bool fresh_call_ = true;
  bool finite_objective_ = false, finite_rows_ = true, has_zero_rows_ = false;
  Array<double> work_;
};

}  // namespace jaxcd::dense
