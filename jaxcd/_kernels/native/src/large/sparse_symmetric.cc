// The model of a quadratic with a sparse or diagonal matrix.
//
// An entry meets few others, so a working set would spread by one neighbour a round. All entries
// are therefore worked on, and the model is its own Hessian.
#include "large/model.h"
#include "large/sparse_columns.h"
#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

class SparseSymmetric final : public Model, public Hessian {
 public:
  template <class T>
  SparseSymmetric(const Matrix<T>& matrix, Values own_ridge, Threads& threads)
      : columns_(matrix, length(own_ridge), {}), threads_(threads) {
    ridge = std::move(own_ridge);
    rows = size();
    stored = kIndexedCost * static_cast<double>(columns_.stored());
    diagonal = ridge;
    for (Index j = 0; j < size(); ++j) {
      columns_.for_column(j, [&](Index i, double value) { diagonal[j] += value * (i == j); });
    }
  }

  void apply(const double* v, double* out, double* terms) override {
    const auto work = static_cast<Index>(stored);
    linalg::for_parts(threads_, size(), size() / 16 + 1, work, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) {
        double sum = 0;
        double sizes = 0;
        columns_.for_column(j, [&](Index i, double value) {
          sum += value * v[i];
          sizes += std::abs(value * v[i]);
        });
        out[j] = sum;
        terms[j] = sizes;
      }
    });
  }

  Hessian& restrict_to(const Indices& /*entries*/) override { return *this; }
  bool is_indivisible() const override { return true; }

  Costs costs() const override { return {stored / static_cast<double>(size()), 1, size()}; }

  double multiply(const double* p, double* out) override {
    const auto work = static_cast<Index>(stored);
    linalg::for_parts(threads_, size(), size() / 16 + 1, work, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) out[j] = columns_.dot(j, p) + ridge[j] * p[j];
    });
    return linalg::dot(p, out, size());
  }

  void fill(const Indices& entries, Index first, double* const* out) override {
    place_.resize(size(), -1);
    for (Index a = 0; a < length(entries); ++a) {
      place_[entries[a]] = static_cast<std::int32_t>(a);
      if (a < first) continue;
      std::fill_n(out[a], a, 0.0);
      columns_.for_column(entries[a], [&](Index i, double value) {
        if (place_[i] >= 0) out[a][place_[i]] = value;
      });
      out[a][a] = diagonal[entries[a]];
    }
    for (const Index j : entries) place_[j] = -1;
  }

  double entry(Index i, Index j) const override {
    const SparseView& view = columns_.view();
    const std::int32_t* end = view.index + view.starts[j + 1];
    const std::int32_t* found = std::lower_bound(view.index + view.starts[j], end, i);
    return found != end && *found == i ? view.values[found - view.index] : 0;
  }

  double slope(Index j, const double* gradient) const override { return gradient[j]; }

  void move(Index j, double change, double* gradient) override {
    columns_.add_to(j, change, gradient);
    gradient[j] += ridge[j] * change;
  }

  void settle(double* /*gradient*/) override {}
  const SparseView* sparse() const override { return &columns_.view(); }

 private:
  SparseColumns columns_;
  Threads& threads_;
  Indices place_;
};

}  // namespace

template <class T>
std::unique_ptr<Model> make_sparse_symmetric(const Matrix<T>& matrix, Values ridge,
                                             Threads& threads) {
  return std::make_unique<SparseSymmetric>(matrix, std::move(ridge), threads);
}

template std::unique_ptr<Model> make_sparse_symmetric(const Matrix<float>&, Values, Threads&);
template std::unique_ptr<Model> make_sparse_symmetric(const Matrix<double>&, Values, Threads&);

}  // namespace jaxcd::large
