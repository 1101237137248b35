// The matrix of an objective, on all entries.
#pragma once

#include <memory>

#include "core/threads.h"
#include "large/hessian.h"

namespace jaxcd::large {

// The Hessian is M + diag(ridge), or M'M + diag(ridge) for squares, whose weights are then part of
// M's rows. There may be more entries than M has columns: the others have only a ridge.
class Model {
 public:
  Model() = default;
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;
  Model(Model&&) = delete;
  Model& operator=(Model&&) = delete;
  virtual ~Model() = default;

  // out = M v, and terms = |M| |v|. For squares, `terms` may be null.
  virtual void apply(const double* v, double* out, double* terms) = 0;

  // out = M'v and terms = |M|' sizes, where sizes >= |v|. For a symmetric M this is never called.
  virtual void apply_transpose(const double* /*v*/, const double* /*sizes*/, double* /*out*/,
                               double* /*terms*/) {}

  // The Hessian on these entries. It lasts until the next call.
  virtual Hessian& restrict_to(const Indices& entries) = 0;

  // Whether `restrict_to` must be given every entry, in order.
  virtual bool is_indivisible() const { return false; }

  bool squares = false;
  Index rows = 0;     // the length of M v
  double stored = 0;  // the cost of a pass over M
  Values roots;       // of the rows' weights, for squares
  Values ridge;       // one for each entry
  // The Hessian's diagonal. It is not finite if M is not. For squares it is known after the first
  // `apply_transpose`, which saves a pass.
  Values diagonal;

  Index size() const { return length(ridge); }
};

template <class T>
std::unique_ptr<Model> make_dense_squares(const Matrix<T>& matrix, Values roots, Values ridge,
                                          Threads& threads);

template <class T>
std::unique_ptr<Model> make_dense_symmetric(const Matrix<T>& matrix, Values ridge,
                                            Threads& threads);

template <class T>
std::unique_ptr<Model> make_sparse_squares(const Matrix<T>& matrix, Values roots, Values ridge,
                                           Threads& threads);

// The symmetric matrix that is the Hessian of `plus` less that of `minus`, which are models of
// squares without a ridge.
std::unique_ptr<Model> make_difference(std::unique_ptr<Model> plus, std::unique_ptr<Model> minus,
                                       Values ridge);

// The matrix may also be a diagonal.
template <class T>
std::unique_ptr<Model> make_sparse_symmetric(const Matrix<T>& matrix, Values ridge,
                                             Threads& threads);

}  // namespace jaxcd::large
