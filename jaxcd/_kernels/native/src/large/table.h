// A Hessian whose every entry is stored.
#pragma once

#include "large/hessian.h"
#include "linalg/buffer.h"
#include "linalg/products.h"

namespace jaxcd::large {

// A sweep over a table reads the gradient for nothing, and a move costs one row.
class Table final : public Hessian {
 public:
  explicit Table(Threads& threads) : threads_(threads) {}

  Index size() const { return size_; }
  void clear() { size_ = 0; }

  // Hold `size` entries. The first are the former entries `kept`, which ascend.
  void build(Hessian& source, const Indices& kept, Index size);

  Costs costs() const override {
    const auto size = static_cast<double>(size_);
    return {streamed(size, size), 4, rank_};
  }
  double multiply(const double* p, double* out) override;
  void fill(const Indices& entries, Index first, double* const* rows) override;
  double entry(Index i, Index j) const override { return rows_[i][j]; }
  double slope(Index j, const double* gradient) const override { return gradient[j]; }
  void move(Index j, double change, double* gradient) override;
  void settle(double* /*gradient*/) override {}

 private:
  void rearrange(const Indices& kept, Index size);
  void mirror(Index first);

  Threads& threads_;
  Index size_ = 0;
  Index stride_ = 0;
  Index rank_ = 0;
  Indices all_;
  linalg::Buffer storage_;
  std::vector<double*> rows_;
  linalg::Combination<double> combination_;
};

}  // namespace jaxcd::large
